/* Decides how much freed memory the process keeps, and releases the rest. It runs inside the calls
 * that free and allocate, so an idle process has already shrunk and no thread is needed. */
#pragma once

#include "core/heap.h"

/* In bytes, over the growing heaps and the huge blocks. A heap reports in batches, so these lag. */
typedef struct Totals {
    size_t used; /* in the process heap */
    size_t peak_used;
    size_t privately_used;
    size_t dirty;
    size_t idle;
    size_t cache_allowances; /* what the threads' caches may hold */
} Totals;

extern Totals totals;

/* Unlocks a heap after an operation that may have changed it, and then enforces the bounds.
 * The caller holds no other heap's lock. */
void retention_unlock(Heap *heap, bool held);

/* Accounts for a huge block, which belongs to no heap, changing its size. */
void retention_count_mapping(size_t old_size, size_t size);

/* Gives back all the free memory of all the heaps, and returns how much that was. */
size_t retention_trim(void);

/* Unmaps a heap that is about to be destroyed. */
void retention_abandon(Heap *heap);

/* Replaces the bound that MM_RETAIN set. */
void retention_set_bound(size_t bytes);

/* The part of the bound that the threads' caches share. */
size_t retention_cache_budget(void);
