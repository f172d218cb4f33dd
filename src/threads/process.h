/* The process heap: picks the tier for a request, and finds the tier of a pointer.
 *
 *   up to 1 KiB    a slot in one of the thread's slabs
 *   up to 32 MiB   a block of an arena, behind the thread's cache
 *   above          a mapping of its own
 *
 * In core mode, the main arena serves everything. */
#pragma once

#include "threads/thread.h"

/* NULL when there is no memory, even after trimming. */
void *process_allocate(const Request *request);

/* The same, but never a slot: the block's free is sure to miss the fast path. */
void *process_allocate_block(const Request *request);

/* Changes nothing when `p` is no live block. */
Fault process_free(void *p);

typedef enum Tier { TIER_NONE, TIER_SLOT, TIER_BLOCK, TIER_HUGE } Tier;

typedef struct Found {
    Tier tier; /* TIER_NONE if the pointer is no live block */
    size_t usable;
} Found;

/* Safe on any address, unless another thread frees that very block at the same moment. */
Found process_find(const void *p);

/* Safe even then, at the price of a lock. */
bool process_owns(const void *p);

/* Why process_find did not accept this pointer. */
Fault process_diagnose(const void *p);

/* Makes a live block serve `size` bytes without copying, and returns its address; or NULL. */
void *process_resize(void *p, Found found, size_t size);

/* Resizes a live block, or moves it. NULL, with the block intact, when there is no memory. */
void *process_reallocate(void *p, Found found, size_t size);

/* What to ask for when a block has to move in order to hold `size` bytes. */
size_t process_size_with_slack(size_t usable, size_t size);

/* Gives free memory back to the kernel, and returns how much. */
size_t process_trim(void);
