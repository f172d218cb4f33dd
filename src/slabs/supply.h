/* Chooses the slab that an arena's next slots come from. */
#pragma once

#include "slabs/arena.h"

/* One of the arena's own that has a slot available, or NULL. Both of these need its lock. */
Slab *supply_own(const Arena *arena, size_t size_class);

/* Adds one to the arena, for a request of `size` bytes, and gives up the lock meanwhile. Free
 * memory that is resident comes first: an empty slab, free frames, another arena's slab, a sparse
 * slab of another class. NULL when there is none, and the process cannot grow. */
Slab *supply_new(Arena *arena, size_t size_class, size_t size);
