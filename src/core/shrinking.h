/* How a heap gives memory back. Every function needs the heap's lock. */
#pragma once

#include "core/heap.h"
#include "memory/release.h"

/* Releases about `wanted` bytes, and returns how many. The break comes down over what has been
 * released at its end, and empty regions go. */
size_t shrink_by(Heap *heap, const Release *release, size_t wanted);

/* Gives back the free end of a region, or of every one: on the break, to the byte. */
void shrink_end(Heap *heap, Region *region);
void shrink_ends(Heap *heap);

/* Gives back all that is free, and returns how much that was. */
size_t shrink_fully(Heap *heap);

/* Unmaps every region that is not frozen, whatever it holds. */
void shrink_to_nothing(Heap *heap);
