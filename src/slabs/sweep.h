/* The fast path tells the ledger nothing, so all the free bytes of a slab count as retained: any of
 * its pages may have emptied. *Sweeping* a slab looks at its pages instead. The empty ones go back
 * to the heap as idle. If each of the others has a live slot, the slab counts for nothing; but the
 * next free into it takes the slow path, and makes it count again. */
#pragma once

#include "slabs/arena.h"

/* The arena's threads may be waiting for the lock. */
#define SLABS_AT_ONCE 64

/* Sweeps up to `most` of an arena's slabs, oldest first, until its charge has fallen by `wanted`.
 * Takes its lock, and returns by how much that fell. */
size_t sweep_arena(Arena *arena, size_t wanted, size_t most);
