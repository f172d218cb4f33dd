/* The index that finds a region's lowest free block for a request without scanning the list: a
 * tree of maxima leads to the right segment, and only that segment is walked.
 *
 * An index is for one alignment, and measures a block by what is left of it once aligned. A
 * first-fit region has one for GRANULE. Those for other alignments are made when they are needed.
 */
#pragma once

#include "core/region.h"

/* How far past `start` a block must begin to be aligned: not at all, or by a whole free block. */
static inline size_t alignment_gap(const void *start, size_t alignment) {
    size_t gap = -((uintptr_t)start + HEADER_SIZE) & (alignment - 1);
    return gap > 0 && gap < SMALLEST_BLOCK ? gap + alignment : gap;
}

static inline size_t aligned_room(const Block *block, size_t alignment) {
    return excess(block_size(block), alignment_gap(block, alignment));
}

/* These keep all of the region's indexes. For a removal, the block is already marked not free. */
void first_fit_insert(Region *region, const Block *block);
void first_fit_remove(Region *region, const Block *block);

/* The region's index for this alignment, if it has one. */
const FitIndex *first_fit_index(const Region *region, size_t alignment);

/* Makes it, in one pass over the blocks. NULL when the kernel has no memory. */
const FitIndex *first_fit_add_index(Region *region, size_t alignment);

void first_fit_drop_added_indexes(Region *region);

/* The lowest indexed block with this much room that lies above `after`, which may be NULL. */
Block *first_fit_find(const Region *region, const FitIndex *index, size_t size, const void *after);

bool first_fit_is_consistent(const Region *region);
