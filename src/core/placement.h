/* Chooses the free block that serves a request, by the heap's rule. Needs the heap's lock. */
#pragma once

#include "core/best_fit.h"
#include "core/first_fit.h"
#include "core/heap.h"

typedef struct Hole {
    Region *region;
    Block *block; /* NULL when nothing fits */
} Hole;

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
