/* A huge block is a mapping of its own, so that realloc can move it without copying and free gives
 * it back whole. It has no header; a sorted table knows them all. */
#pragma once

#include "core/heap.h"

#define SMALLEST_HUGE (32 * MIB)

/* The memory is zero. NULL when the kernel refuses. */
void *huge_allocate(const Request *request);

/* The lowest huge block that ends above this address; empty if there is none. */
Span huge_from(const void *address);

/* False if no huge block starts at `p`. */
bool huge_free(void *p);

/* The block's new address, or NULL if it is unchanged. */
void *huge_resize(void *p, size_t size);

/* Whether this was the start of one of the last few to be freed. */
bool huge_was_freed(const void *p);

void huge_hold_for_fork(void);
