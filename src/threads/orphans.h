/* The slabs of threads that have ended. They have an owner of their own until a thread frees into
 * one, or needs a slab of its class. */
#pragma once

#include "threads/shelves.h"

extern SlabOwner orphans;

/* Hands over all the slabs of an owner whose thread will not run again. Its stacks are ignored:
 * after a fork, they may be in the middle of a change. Takes the owner's lock. */
void orphans_inherit(SlabOwner *owner);

/* Moves this slab to `heir`, if it still is an orphan. Takes the heir's lock. */
void orphans_adopt(SlabOwner *heir, Slab *slab);

/* Moves a slab of this class with room in it to `heir`, whose lock is held. NULL if there is none.
 */
Slab *orphans_adopt_any(SlabOwner *heir, size_t size_class);

/* Collects all the remote frees. */
void orphans_tidy(void);
