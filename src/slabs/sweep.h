/* The fast path tells the ledger nothing, so all the free bytes of a slab count as retained: any of
 * its pages may have emptied. *Sweeping* a slab looks at its pages instead. The empty ones go back
 * to the heap as idle. If each of the others has a live slot, the slab counts for nothing; but the
 * next free into it takes the slow path, and makes it count again. */
#pragma once

#include "slabs/arena.h"

/* Destroys an arena's empty slabs or else sweeps others, oldest first, until its charge has fallen
 * by `wanted` or it has had its lock for long enough. False if there was nothing to do. */
bool sweep_arena(Arena *arena, size_t wanted);

/* Sweeps them all, even the pinned. */
void sweep_arena_fully(Arena *arena);
