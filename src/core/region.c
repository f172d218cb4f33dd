#include "core/region.h"

#include <string.h>

static size_t segments_for(size_t capacity, unsigned segment_shift) {
    return (capacity >> segment_shift) + 1;
}

size_t region_tables_size(size_t capacity, unsigned segment_shift) {
    size_t segments = segments_for(capacity, segment_shift);
    return max_tree_storage_size(segments) + round_up(segments * sizeof(uint16_t), GRANULE);
}

void region_move_tables(Region *region, void *storage, size_t capacity) {
    size_t segments = segments_for(capacity, region->segment_shift);
    uint16_t *first_in_segment = (void *)((char *)storage + max_tree_storage_size(segments));
    if (region->first_in_segment)
        memcpy(first_in_segment, region->first_in_segment,
               segments_for(span_size(region->blocks), region->segment_shift) * sizeof(uint16_t));
    region->first_in_segment = first_in_segment;
    region->capacity = capacity;
    max_tree_move(&region->plain_index.largest, storage, segments);
}

FitIndex *region_add_index(Region *region, size_t alignment, size_t size, void **storage) {
    size_t record_size = round_up(sizeof(FitIndex), 64);
    FitIndex *index = kernel_map_sparse(round_up(record_size + size, page_size));
    if (index) {
        *index = (FitIndex){
            .mapped_size = record_size + size, .alignment = alignment, .next = region->indexes};
        *storage = (char *)index + record_size;
        region->indexes = index;
    }
    return index;
}

void region_drop_added_indexes(Region *region) {
    for (FitIndex *index; (index = region->indexes) && index != &region->plain_index;) {
        region->indexes = index->next;
        kernel_unmap(index, index->mapped_size);
    }
}

static Block *walk_to(const Region *region, Block *block, const void *address) {
    for (Block *next = block; next && (void *)next <= address; next = region_next(region, next))
        block = next;
    return block;
}

Block *region_block_at(const Region *region, const void *address) {
    size_t segment = region_segment(region, address);
    while (!region_first_in(region, segment) || (void *)region_first_in(region, segment) > address)
        segment--;
    return walk_to(region, region_first_in(region, segment), address);
}

Block *region_first_from(const Region *region, const char *from) {
    if (from <= region->blocks.start)
        return (Block *)region->blocks.start;
    if (from >= region->blocks.end)
        return NULL;
    Block *block = region_block_at(region, from);
    return (char *)block == from ? block : region_next(region, block);
}

bool region_has_block(const Region *region, const Block *block) {
    return span_contains(region->blocks, block) &&
           walk_to(region, region_first_in(region, region_segment(region, block)), block) == block;
}

static uint16_t segment_entry(const Region *region, size_t segment, const Block *block) {
    return (uint16_t)(block - (Block *)region_segment_start(region, segment) + 1);
}

static void note_start(Region *region, const Block *block) {
    size_t segment = region_segment(region, block);
    const Block *first = region_first_in(region, segment);
    if (!first || block < first)
        region->first_in_segment[segment] = segment_entry(region, segment, block);
}

static void forget_start(Region *region, const Block *block) {
    size_t segment = region_segment(region, block);
    if (region->first_in_segment[segment] != segment_entry(region, segment, block))
        return;
    const Block *next = block_next_below(block, region_segment_end(region, segment));
    region->first_in_segment[segment] = next ? segment_entry(region, segment, next) : 0;
}

static void set_size(Region *region, Block *block, size_t size) {
    block_set_size(block, size);
    if (block_end(block) == region->blocks.end)
        region->last = block;
    else
        block_set_previous((Block *)block_end(block), block);
}

Block *region_split(Region *region, Block *block, size_t size) {
    Block *tail = (Block *)((char *)block + size);
    set_size(region, tail, block_size(block) - size);
    set_size(region, block, size);
    note_start(region, tail);
    return tail;
}

void region_join(Region *region, Block *block, const Block *next) {
    forget_start(region, next);
    set_size(region, block, block_size(block) + block_size(next));
}

Block *region_append(Region *region, size_t size) {
    Block *last = region->last;
    char *old_end = region->blocks.end;
    region->blocks.end += size;
    if (last && block_is_free(last)) {
        set_size(region, last, block_size(last) + size);
        return last;
    }
    Block *block = (Block *)old_end;
    block_set_previous(block, last);
    set_size(region, block, size);
    note_start(region, block);
    return block;
}

void region_drop_last(Region *region) {
    Block *last = region->last;
    forget_start(region, last);
    region->blocks.end = (char *)last;
    region->last = block_previous(last);
}

Block *region_clear(Region *region) {
    size_t size = span_size(region->blocks);
    size_t segments = segments_for(size, region->segment_shift);
    memset(region->first_in_segment, 0, segments * sizeof *region->first_in_segment);
    max_tree_clear(&region->plain_index.largest, segments);
    region->best_fit_root = 0;
    region->last = NULL;
    region->blocks.end = region->blocks.start;
    return region_append(region, size);
}
