/* Chooses the slab that a thread's next slots come from. */
#pragma once

#include "slabs/owner.h"

/* One of the owner's own that has a slot available, or NULL; never a large one. The caller is the
 * owner's thread, and holds the lock. */
Slab *supply_own(Owner *owner, size_t size_class);

/* The same from elsewhere: an orphan, free frames, another class's sparse slab, or new memory. */
Slab *supply_new(Owner *owner, Arena *arena, size_t size_class, const Request *request);
