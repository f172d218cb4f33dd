/* Chooses the free block that serves a request, by the heap's rule. Needs the heap's lock. */
#pragma once

#include "core/best_fit.h"
#include "core/first_fit.h"
#include "core/heap.h"

typedef struct Hole {
    Region *region;
    Block *block; /* NULL when nothing fits */
} Hole;

/* The indexes that were added for alignments count as retained, and can be dropped at any time.
 * Each new hole may have touched another page of them. */
void placement_count_indexes(Heap *heap, Region *region, size_t new_holes);
void placement_drop_added_indexes(Heap *heap, Region *region);

/* Marks a block free and indexes it. */
static inline void placement_offer(Heap *heap, Region *region, Block *block) {
    block_set_free(block, true);
    if (block == region->last)
        return;
    heap->counts.holes++;
    if (heap->flags & HEAP_BEST_FIT)
        best_fit_insert(region, block);
    else
        first_fit_insert(region, block);
    if (UNLIKELY(region->index_bytes > 0))
        placement_count_indexes(heap, region, 1);
}

/* The reverse; call it before the block's size changes. */
static inline void placement_withdraw(Heap *heap, Region *region, Block *block) {
    block_set_free(block, false);
    if (block == region->last)
        return;
    heap->counts.holes--;
    if (heap->flags & HEAP_BEST_FIT)
        best_fit_remove(region, block);
    else
        first_fit_remove(region, block);
}

Hole placement_find(Heap *heap, const Request *request);
