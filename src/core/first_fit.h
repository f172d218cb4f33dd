/* The index that finds a region's lowest free block of some size without scanning the list: the
 * tree of maxima leads to the right segment, and only that segment is walked. */
#pragma once

#include "core/region.h"

void first_fit_insert(Region *region, const Block *block);

/* The block is already marked as not free. */
void first_fit_remove(Region *region, const Block *block);

/* The lowest indexed block of at least this size that lies above `after`, which may be NULL. */
Block *first_fit_find(const Region *region, size_t size, const void *after);

bool first_fit_is_consistent(const Region *region);
