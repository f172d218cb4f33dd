/* How a heap gives memory back. Every function needs the heap's lock. */
#pragma once

#include "core/heap.h"
#include "memory/release.h"

/* Releases about `wanted` idle bytes, and returns how many. The break comes down over what has been
 * released at its end, and empty regions go. */
size_t shrink_by(Heap *heap, size_t wanted, Reach reach);

void shrink_long_end(Heap *heap, Region *region);

/* A free has reached the region's end. No more address space is kept there than may be retained. */
static inline void shrink_free_end(Heap *heap, Region *region) {
    if (UNLIKELY(options.retain == 0 || block_size(region->last) > 64 * MIB))
        shrink_long_end(heap, region);
}

/* Gives back the free end of every region: on the break, to the byte. */
void shrink_ends(Heap *heap);

/* Unmaps every region that is not frozen, whatever it holds. */
void shrink_to_nothing(Heap *heap);
