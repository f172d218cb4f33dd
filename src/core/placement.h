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
static inline void placement_offer(const Heap *heap, Region *region, Block *block) {
    block_set_free(block, true);
    if (block == region->last)
        return;
    if (heap->flags & HEAP_BEST_FIT)
        best_fit_insert(region, block);
    else
        first_fit_insert(region, block);
}

/* The reverse; call it before the block's size changes. */
static inline void placement_withdraw(const Heap *heap, Region *region, Block *block) {
    block_set_free(block, false);
    if (block == region->last)
        return;
    if (heap->flags & HEAP_BEST_FIT)
        best_fit_remove(region, block);
    else
        first_fit_remove(region, block);
}

/* How far past `start` a block must begin to be aligned: not at all, or by a whole free block. */
static inline size_t placement_gap(const void *start, const Request *request) {
    uintptr_t payload = (uintptr_t)start + HEADER_SIZE;
    size_t gap = (request->skew - payload) & (request->alignment - 1);
    return gap > 0 && gap < SMALLEST_BLOCK ? gap + request->alignment : gap;
}

/* A free block of this size serves the request wherever it lies. */
static inline size_t placement_sure_size(const Request *request) {
    size_t largest_gap = request->alignment > GRANULE ? request->alignment + GRANULE : 0;
    return block_size_for(request->size) + largest_gap;
}

Hole placement_find(Heap *heap, const Request *request);
