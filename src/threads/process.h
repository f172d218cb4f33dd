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

/* The header of `p`, if that is a live block of an arena rather than a slot or anything else. */
static ALWAYS_INLINE Block *process_block_in(const Window *window, const void *p) {
    bool is_marked = window && !frame_is_slab(window, p) && window_is_live(window, p);
    return is_marked && block_is_live(block_of(p)) ? block_of(p) : NULL;
}

/* The usual ways for a medium block, and for a slot of a mixed slab. Does nothing, and says so, if
 * there is more to it. */
static ALWAYS_INLINE bool process_free_without_lock(Thread *self, void *p) {
    Window *window = window_find(p);
    if (window && frame_is_slab(window, p))
        return stock_push(&self->stock, window, p);
    Block *block = process_block_in(window, p);
    size_t size = block ? block_usable(block) : 0;
    if (!cache_has_room(&self->cache, size) || !block_mark_freed(block))
        return false;
    cache_put(&self->cache, block, size);
    return true;
}

typedef enum Tier { TIER_NONE, TIER_SLOT, TIER_BLOCK, TIER_HUGE } Tier;

typedef struct Found {
    Tier tier; /* TIER_NONE if the pointer is no live block */
    size_t usable;
} Found;

/* Safe on any address, unless another thread frees that very block at the same moment. */
Found process_find(const void *p);

/* Safe even then, at the price of a lock. */
bool process_owns(const void *p);

/* Gives free memory back to the kernel, and returns how much. */
size_t process_trim(void);
