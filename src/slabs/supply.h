/* Chooses the slab for a lease. Both functions need the arena's lock. */
#pragma once

#include "slabs/arena.h"

/* One of the arena's own, or NULL. The empty come last, so that they can go. */
static inline Slab *supply_own(Arena *arena, size_t size_class) {
    for (SlabList list = LIST_PARTIAL; list < LISTS; list++)
        if (arena_list(arena, size_class, list)->first)
            return CONTAINER_OF(arena_list(arena, size_class, list)->first, Slab, listed);
    return NULL;
}

/* Adds one to the arena, for a request of `size` bytes, and gives up the lock meanwhile. Free
 * memory that is resident comes first: free frames, another arena's slab, a sparse slab of another
 * class. NULL when there is none, and the process cannot grow. */
Slab *supply_new(Arena *arena, size_t size_class, size_t size, size_t lease_bytes);
