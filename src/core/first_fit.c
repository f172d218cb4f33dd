#include "core/first_fit.h"

static bool is_indexed(const Region *region, const Block *block) {
    return block_is_free(block) && block != region->last;
}

static uint32_t measure(const FitIndex *index, const Block *block) {
    return aligned_room(block, index->alignment);
}

static uint32_t largest_in(const Region *region, const FitIndex *index, size_t segment) {
    const char *end = region_segment_end(region, segment);
    uint32_t largest = 0;
    for (Block *block = region_first_in(region, segment); block;
         block = block_next_below(block, end))
        if (is_indexed(region, block) && measure(index, block) > largest)
            largest = measure(index, block);
    return largest;
}

static void insert(const Region *region, FitIndex *index, const Block *block) {
    size_t segment = region_segment(region, block);
    if (measure(index, block) > max_tree_get(&index->largest, segment))
        max_tree_set(&index->largest, segment, measure(index, block));
}

void first_fit_insert(Region *region, const Block *block) {
    for (FitIndex *index = region->indexes; index; index = index->next)
        insert(region, index, block);
}

void first_fit_remove(Region *region, const Block *block) {
    size_t segment = region_segment(region, block);
    for (FitIndex *index = region->indexes; index; index = index->next)
        if (measure(index, block) == max_tree_get(&index->largest, segment))
            max_tree_set(&index->largest, segment, largest_in(region, index, segment));
}

const FitIndex *first_fit_add_index(Region *region, size_t alignment) {
    size_t segments = region->plain_index.largest.count;
    void *storage;
    FitIndex *index =
        region_add_index(region, alignment, max_tree_storage_size(segments), &storage);
    if (!index)
        return NULL;
    max_tree_move(&index->largest, storage, segments);
    for (Block *block = (Block *)region->blocks.start; block; block = region_next(region, block))
        if (is_indexed(region, block))
            insert(region, index, block);
    return index;
}

Block *first_fit_find(const Region *region, const FitIndex *index, size_t size, const void *after) {
    size_t segment = after ? region_segment(region, after) : 0;
    /* Only the segment that holds `after` can fail to deliver. */
    for (;; segment++) {
        segment = max_tree_find(&index->largest, segment, (uint32_t)(size / GRANULE));
        if (segment == MAX_TREE_NONE)
            return NULL;
        const char *end = region_segment_end(region, segment);
        for (Block *block = region_first_in(region, segment); block;
             block = block_next_below(block, end))
            if (is_indexed(region, block) && measure(index, block) >= size / GRANULE &&
                (uintptr_t)block > (uintptr_t)after)
                return block;
    }
}

bool first_fit_is_consistent(const Region *region) {
    for (const FitIndex *index = region->indexes; index; index = index->next) {
        for (size_t segment = 0; segment < index->largest.count; segment++)
            if (max_tree_get(&index->largest, segment) != largest_in(region, index, segment))
                return false;
        if (!max_tree_is_consistent(&index->largest))
            return false;
    }
    return true;
}
