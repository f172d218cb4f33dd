/* A huge block is a mapping of its own, so that realloc can move it without copying and free gives
 * it back whole. It has no header: the site of its start knows it, and no lock is needed. */
#pragma once

#include "core/heap.h"

#define SMALLEST_HUGE (32 * MIB)

/* The memory is zero. NULL when the kernel refuses. */
void *huge_allocate(const Request *request);

/* 0 if no huge block starts at `p`. */
size_t huge_size(const void *p);

/* False if none does. */
bool huge_free(void *p);

/* The block's new address, or NULL if it is unchanged. */
void *huge_resize(void *p, size_t size);

/* The lowest huge block that ends above this address; empty if there is none. This one is slow. */
Span huge_from(const void *address);

bool huge_was_freed(const void *p);

typedef struct HugeTotals {
    size_t bytes;
    size_t blocks;
    size_t most_bytes;
    size_t most_blocks;
    size_t largest_freed;
} HugeTotals;

extern HugeTotals huge_totals;
