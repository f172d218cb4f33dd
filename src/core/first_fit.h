/* The index that finds a region's lowest free block for a request without scanning the list: a
 * tree of maxima leads to the right segment, and only that segment is walked. */
#pragma once

#include "core/region.h"

/* These keep all of the region's indexes. For a removal, the block is already marked not free. */
void first_fit_insert(Region *region, const Block *block);
void first_fit_remove(Region *region, const Block *block);

/* Makes an index, in one pass over the blocks. NULL when the kernel has no memory. */
const FitIndex *first_fit_add_index(Region *region, size_t alignment);

/* The lowest indexed block with this much room that lies above `after`, which may be NULL. */
Block *first_fit_find(const Region *region, const FitIndex *index, size_t size, const void *after);

bool first_fit_is_consistent(const Region *region);
