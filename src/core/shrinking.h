/* How a heap gives memory back. Every function needs the heap's lock. */
#pragma once

#include "core/heap.h"

/* The break comes down over what has been released at its end, and empty regions go. */
void shrink_released_ends(Heap *heap);

/* Drops the indexes that were added for alignments. */
void shrink_indexes(Heap *heap);

/* Gives back the free end of a region, or of every one: on the break, to the byte. */
void shrink_end(Heap *heap, Region *region);
void shrink_ends(Heap *heap);

/* Gives back the free ends, the indexes and the empty parts of the tables. Returns how many dirty
 * bytes went. */
size_t shrink_fully(Heap *heap);

/* These end every block, once no page is reserved. The first is for a heap with one region, and the
 * second unmaps each that is not frozen. */
void shrink_to_one_hole(Heap *heap, Region *region);
void shrink_to_nothing(Heap *heap);
