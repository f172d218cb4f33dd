/* The index that finds a region's smallest free block of some size, and the lowest among equals.
 * It is a treap, ordered by size and then address, whose links are in the free blocks' headers. */
#pragma once

#include "core/region.h"

void best_fit_insert(Region *region, Block *block);
void best_fit_remove(Region *region, const Block *block);

/* Whether a block of this size and address comes before `other` in best-fit order. */
static inline bool best_fit_precedes(size_t size, const void *address, const Block *other) {
    return size < block_size(other) ||
           (size == block_size(other) && (uintptr_t)address < (uintptr_t)other);
}

/* The first indexed block in that order to have at least this size, and to come after the block
 * `after`, which may be NULL. */
Block *best_fit_find(const Region *region, size_t size, const Block *after);

/* Makes an index, in one pass over the holes. NULL when the kernel has no memory. */
const FitIndex *best_fit_add_index(Region *region, size_t alignment);

/* The first block in that order with this much room. */
Block *best_fit_find_aligned(const Region *region, const FitIndex *index, size_t size);

/* Whether the treap holds exactly the region's indexed blocks, in order. */
bool best_fit_is_consistent(const Region *region);
