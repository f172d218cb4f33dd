/* All the free bytes of a slab count as retained, since any of its pages may have emptied.
 * *Sweeping* a slab looks at its pages instead. The empty ones go back to the heap as idle, and the
 * free bytes on the others no longer count.
 *
 * After that its frees leave the fast path. One that may empty a page has the slab reviewed, and
 * counted in full again. The others take no lock, and have a later review. */
#pragma once

#include "slabs/arena.h"

/* Destroys an arena's empty slabs or else sweeps others, oldest first, until it holds `wanted`
 * bytes less or has had its lock for long enough. False if there was nothing to do. After an exact
 * sweep, every free has the slab reviewed. */
bool sweep_arena(Arena *arena, size_t wanted, bool is_exact);

/* Sweeps them all, even those that have been: a race may have hidden a free. */
void sweep_arena_fully(Arena *arena);

/* Whether each page under this live slot has another. It needs no lock. */
bool sweep_pages_stay_used(const Slab *slab, const uint8_t *state);
