/* The process heap: picks the tier for a request, and finds the tier of a pointer.
 *
 *   up to 60 KiB   a slot, by way of the thread's cache
 *   up to 32 MiB   a block of the arena's heap; the cache keeps sizes that come again and again
 *   above          a mapping of its own
 *
 * In core mode, the first arena's heap serves everything. */
#pragma once

#include "threads/thread.h"

/* NULL when there is no memory, even after trimming. */
void *process_allocate(const Request *request);

/* The same, but with no class: it leaves the cache alone, and its free misses the fast path. */
void *process_allocate_block(const Request *request);

/* The usable size that such a request gets from now on, at least. */
size_t process_promise_size(size_t size, size_t alignment);

/* Changes nothing when `p` is no live block. */
Fault process_free(void *p);

typedef enum Tier { TIER_NONE, TIER_SLOT, TIER_BLOCK, TIER_MAPPED } Tier;

typedef struct Found {
    Tier tier;      /* TIER_NONE if the pointer is no live block */
    bool has_class; /* so a cache may take it, unseen by the observers */
    size_t usable;
} Found;

/* Safe on any address. */
Found process_find(const void *p);
