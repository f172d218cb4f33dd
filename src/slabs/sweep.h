/* All the free bytes of a slab count as retained, since any of its pages may have emptied.
 * *Sweeping* a slab looks at its pages instead. The empty ones go back to the heap as idle, and the
 * free bytes on the others no longer count.
 *
 * Its next free has it reviewed, and counted in full again. */
#pragma once

#include "slabs/arena.h"

/* Destroys an arena's empty slabs or else sweeps others, oldest first, until it holds `wanted`
 * bytes less or has had its lock for long enough. False if there was nothing to do. */
bool sweep_arena(Arena *arena, size_t wanted);

/* Sweeps them all, even those that have been: a race may have hidden a free. */
void sweep_arena_fully(Arena *arena);
