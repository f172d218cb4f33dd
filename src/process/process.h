/* The process heap: picks the tier for a request, and finds the tier of a pointer.
 *
 *   a size that the thread uses often, up to 4 MiB   a slot, by way of its bin
 *   any other up to 32 MiB                           a block of the thread's arena
 *   above                                            a mapping of its own
 *
 * In core mode, the main arena's one heap serves everything. */
#pragma once

#include "threads/thread.h"

/* NULL when there is no memory, even after trimming. */
void *process_allocate(const Request *request);

/* The same, but never a slot: it leaves the bins alone, and its free misses the fast path. */
void *process_allocate_block(const Request *request);

/* Only a slot: NULL unless the thread has, or has now earned, a bin for the size. */
void *process_allocate_slot(const Request *request);

/* Changes nothing when `p` is no live block. */
Fault process_free(void *p);

/* The same, but false unless it is a live slot. */
bool process_free_slot(void *p);

typedef enum Tier { TIER_NONE, TIER_SLOT, TIER_BLOCK, TIER_HUGE } Tier;

typedef struct Found {
    Tier tier; /* TIER_NONE if the pointer is no live block */
    size_t usable;
    Slab *slab;
} Found;

/* Safe on any address. */
Found process_find(const void *p);
