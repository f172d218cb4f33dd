#include "core/first_fit.h"

static bool is_indexed(const Region *region, const Block *block) {
    return block_is_free(block) && block != region->last;
}

static uint32_t largest_in(const Region *region, size_t segment) {
    const char *end = region_segment_end(region, segment);
    uint32_t largest = 0;
    for (Block *block = region_first_in(region, segment); block;
         block = block_next_below(block, end))
        if (is_indexed(region, block) && block_granules(block) > largest)
            largest = block_granules(block);
    return largest;
}

void first_fit_insert(Region *region, const Block *block) {
    size_t segment = region_segment(region, block);
    if (block_granules(block) > max_tree_get(&region->largest_free, segment))
        max_tree_set(&region->largest_free, segment, block_granules(block));
}

void first_fit_remove(Region *region, const Block *block) {
    size_t segment = region_segment(region, block);
    if (block_granules(block) == max_tree_get(&region->largest_free, segment))
        max_tree_set(&region->largest_free, segment, largest_in(region, segment));
}

Block *first_fit_find(const Region *region, size_t size, const void *after) {
    size_t segment = after ? region_segment(region, after) : 0;
    /* Only the segment that holds `after` can fail to deliver. */
    for (;; segment++) {
        segment = max_tree_find(&region->largest_free, segment, (uint32_t)(size / GRANULE));
        if (segment == MAX_TREE_NONE)
            return NULL;
        const char *end = region_segment_end(region, segment);
        for (Block *block = region_first_in(region, segment); block;
             block = block_next_below(block, end))
            if (is_indexed(region, block) && block_size(block) >= size &&
                (uintptr_t)block > (uintptr_t)after)
                return block;
    }
}

bool first_fit_is_consistent(const Region *region) {
    for (size_t segment = 0; segment < region->largest_free.count; segment++)
        if (max_tree_get(&region->largest_free, segment) != largest_in(region, segment))
            return false;
    return max_tree_is_consistent(&region->largest_free);
}
