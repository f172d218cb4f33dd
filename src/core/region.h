/* A region is one contiguous list of blocks: the break, a mapping or a caller's buffer.
 *
 * It is cut into segments, and a table outside the blocks says where each segment's first block
 * starts. So the block at any address is found by a short walk from a header that is known to be
 * real, and no user data can pass for one. */
#pragma once

#include "core/block.h"
#include "core/max_tree.h"
#include "memory/page_map.h"

/* Knows free blocks by their *room*: what is left of one, in granules, once it is aligned. A
 * first-fit region has one for GRANULE. Those for other alignments are made when needed. */
typedef struct FitIndex {
    union {
        MaxTree largest;    /* first fit: the most room in each segment */
        uint32_t *subtrees; /* best fit: the most room under each node of the treap */
    };
    size_t mapped_size;
    size_t alignment;
    struct FitIndex *next;
} FitIndex;

typedef struct Region {
    Span blocks;
    struct Region *next;
    Block *last; /* NULL while there is no block. It is in no index: it changes too often. */
    uint16_t *first_in_segment; /* 1 + its offset in granules, or 0 if no block starts there */
    unsigned segment_shift;
    uint32_t best_fit_root;
    FitIndex *indexes;
    FitIndex plain_index;
    size_t index_bytes; /* see placement.h */
    size_t capacity;    /* how many bytes of blocks the tables cover */
    char *break_origin; /* where the break was before; NULL if this is not the break */
    PageMap pages;      /* the record of a caller's buffer ends before this */
    Span tables;
} Region;

/* How far past `start` a block must begin to be aligned: not at all, or by a whole free block. */
static inline size_t alignment_gap(const void *start, size_t alignment) {
    size_t gap = -((uintptr_t)start + HEADER_SIZE) & (alignment - 1);
    return gap > 0 && gap < SMALLEST_BLOCK ? gap + alignment : gap;
}

static inline uint32_t aligned_room(const Block *block, size_t alignment) {
    return (uint32_t)(excess(block_size(block), alignment_gap(block, alignment)) / GRANULE);
}

/* The region's index for this alignment, if it has one. */
static inline const FitIndex *region_index(const Region *region, size_t alignment) {
    const FitIndex *index = region->indexes;
    while (index && index->alignment != alignment)
        index = index->next;
    return index;
}

/* An empty index, with this much zeroed storage at `*storage`. NULL when there is no memory. */
FitIndex *region_add_index(Region *region, size_t alignment, size_t size, void **storage);
void region_drop_added_indexes(Region *region);

/* The zeroed storage that the segment tables need in order to cover this many bytes. */
size_t region_tables_size(size_t capacity, unsigned segment_shift);
void region_move_tables(Region *region, void *storage, size_t capacity);

static inline size_t region_segment(const Region *region, const void *address) {
    return (size_t)((const char *)address - region->blocks.start) >> region->segment_shift;
}

static inline char *region_segment_start(const Region *region, size_t segment) {
    return region->blocks.start + (segment << region->segment_shift);
}

static inline Block *region_first_in(const Region *region, size_t segment) {
    size_t entry = region->first_in_segment[segment];
    return entry ? (Block *)region_segment_start(region, segment) + (entry - 1) : NULL;
}

/* The block after this one, if it starts below `limit`. A damaged size ends the list. */
static inline Block *block_next_below(const Block *block, const char *limit) {
    return block_size(block) > 0 && block_end(block) < limit ? (Block *)block_end(block) : NULL;
}

static inline Block *region_next(const Region *region, const Block *block) {
    return block_next_below(block, region->blocks.end);
}

static inline char *region_segment_end(const Region *region, size_t segment) {
    char *end = region_segment_start(region, segment + 1);
    return end < region->blocks.end ? end : region->blocks.end;
}

/* Whether the block and both its neighbours agree about their sizes. */
static inline bool region_links(const Region *region, const Block *block) {
    const Block *previous = block_previous(block);
    if (previous ? (char *)previous < region->blocks.start || !block_follows(block, previous)
                 : (char *)block != region->blocks.start)
        return false;
    if (block == region->last)
        return block_end(block) == region->blocks.end;
    const Block *next = region_next(region, block);
    return next && block_follows(next, block);
}

/* The last block that starts at or below the address, which is inside the region. */
Block *region_block_at(const Region *region, const void *address);

/* The first block that starts at or above any address, or NULL. */
Block *region_first_from(const Region *region, const char *from);

/* Whether a block starts exactly here. */
bool region_has_block(const Region *region, const Block *block);

/* These reshape the list, and know nothing of the indexes. Their blocks come out as not free. */
Block *region_split(Region *region, Block *block, size_t size); /* returns the tail */
void region_join(Region *region, Block *block, const Block *next);
Block *region_append(Region *region, size_t size);
void region_drop_last(Region *region);

/* Makes all of it one block, and empties the plain index. It has no added one. */
Block *region_clear(Region *region);
