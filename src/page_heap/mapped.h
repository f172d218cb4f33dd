/* The largest blocks have a mapping of their own, so that realloc can move one without copying and
 * free gives it back whole. It has no header: the address map knows it, and no lock is needed. */
#pragma once

#include "core/heap.h"

/* As on glibc, the largest blocks go back whole, whatever their protection. */
#define SMALLEST_MAPPED (32 * MIB)

/* The memory is zero. NULL when the kernel refuses. */
void *mapped_allocate(const Request *request);

/* 0 if no such block starts at `p`. */
size_t mapped_size(const void *p);

/* False if none does. */
bool mapped_free(void *p);

/* The block's new address, or NULL if it is unchanged. */
void *mapped_resize(void *p, size_t size);

/* The lowest one that starts at or above this address; empty if there is none. This is slow. */
Span mapped_from(const void *address);

bool mapped_was_freed(const void *p);

typedef struct MappedTotals {
    size_t bytes;
    size_t blocks;
    size_t most_bytes;
    size_t most_blocks;
    size_t largest_freed;
} MappedTotals;

extern MappedTotals mapped_totals;
