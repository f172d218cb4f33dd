/* Where a heap's memory comes from and goes back to: the break while it can grow and is ours alone,
 * and otherwise mappings, each of which is grown like a break of its own.
 * Every function needs the heap's lock. */
#pragma once

#include "core/placement.h"

#define MOST_REGIONS 256

/* Grows the heap until a region's last block serves the request. */
Hole growth_make_room(Heap *heap, const Request *request);

/* Adds at least `bytes` of free memory at the region's end, for `block` to be placed on. */
bool growth_extend(Heap *heap, Region *region, size_t bytes, Span block);

/* Lowers the break over the pages at its end that have been released, and drops empty regions. */
void growth_retreat(Heap *heap);

/* Gives back the free end of every region: on the break, to the byte. */
void growth_trim(Heap *heap);

/* Unmaps every region, whatever it holds. */
void growth_abandon(Heap *heap);

/* Makes a caller's buffer the only region of a fixed heap. False if no block would fit. */
bool growth_adopt_buffer(Heap *heap, Span buffer);
