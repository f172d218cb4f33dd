/* Looks into a heap without changing it, and without trusting any pointer or header. */
#pragma once

#include "core/heap.h"

/* What a pointer is to this heap: FAULT_NONE for a live block, FAULT_FOREIGN if it is outside.
 * Needs the heap's lock. */
Fault heap_judge(Heap *heap, const void *p);

/* The same question when only yes or no is wanted, which is quick in every case. */
bool heap_has_live_block(Heap *heap, const void *p);

/* A copy of what a header says, which stays valid after the lock is gone. */
typedef struct Extent {
    char *payload;
    size_t usable;
    bool is_free;
    Role role; /* if not free */
} Extent;

#define EXTENT_BATCH 16

typedef struct ExtentBatch {
    Span region;
    bool on_break;
    size_t count;
    Extent extents[EXTENT_BATCH];
} ExtentBatch;

/* Copies the next few blocks of one region that start at or above `from`. A walk goes batch by
 * batch, and so holds no lock while it visits. Takes the heap's lock. */
void heap_read_batch(Heap *heap, const char *from, size_t most, ExtentBatch *batch);

/* The first invariant that was found broken, and where. */
typedef struct Breach {
    const char *what; /* NULL if all hold */
    const void *address;
} Breach;

/* Takes the heap's lock. */
Breach heap_check(Heap *heap);
