#include "core/placement.h"

/* The index knows sizes, not alignments, so an aligned request tries the holes in turn. A relaxed
 * heap, where every slab is such a request, tries only this many before it looks elsewhere. */
#define RELAXED_TRIES 6

static bool serves(const Block *hole, const Request *request) {
    return placement_gap(hole, request) + block_size_for(request->size) <= block_size(hole);
}

static Block *free_last(const Region *region) {
    return region->last && block_is_free(region->last) ? region->last : NULL;
}

static Block *next_candidate(const Heap *heap, const Region *region, size_t size,
                             const Block *after) {
    return heap->flags & HEAP_BEST_FIT ? best_fit_find(region, size, after)
                                       : first_fit_find(region, size, after);
}

/* Returns the last block that was tried, which may not serve, or NULL when none is left. */
static Block *try_candidates(const Heap *heap, const Region *region, const Request *request,
                             const Block *after, size_t tries) {
    size_t size = block_size_for(request->size);
    Block *hole = next_candidate(heap, region, size, after);
    while (hole && !serves(hole, request) && --tries > 0)
        hole = next_candidate(heap, region, size, hole);
    return hole;
}

/* Goes on from where the last such search stopped, so that every hole has its turn in the end. */
static Block *try_from_rover(Heap *heap, const Region *region, const Request *request) {
    if (heap->flags & HEAP_BEST_FIT)
        return NULL;
    char *rover = span_contains(region->blocks, heap->aligned_rover) ? heap->aligned_rover : NULL;
    Block *hole = try_candidates(heap, region, request, (Block *)rover, 2 * (size_t)RELAXED_TRIES);
    heap->aligned_rover = (char *)hole;
    return hole && serves(hole, request) ? hole : NULL;
}

static Block *find_indexed(Heap *heap, const Region *region, const Request *request) {
    size_t tries = heap->flags & HEAP_RELAXED ? RELAXED_TRIES : SIZE_MAX;
    Block *hole = try_candidates(heap, region, request, NULL, tries);
    if (!hole || serves(hole, request))
        return hole;
    hole = try_from_rover(heap, region, request);
    size_t sure_size = placement_sure_size(request);
    return hole || sure_size > LARGEST_BLOCK ? hole : next_candidate(heap, region, sure_size, NULL);
}

/* Candidates come in address order, so under first fit the earlier one always stays. */
static void consider(const Heap *heap, Hole *best, Region *region, Block *block) {
    bool is_better = block && (!best->block || ((heap->flags & HEAP_BEST_FIT) &&
                                                block_size(block) < block_size(best->block)));
    if (is_better)
        *best = (Hole){region, block};
}

Hole placement_find(Heap *heap, const Request *request) {
    Hole best = {NULL, NULL};
    for (Region *region = heap->regions; region < heap->regions + heap->region_count; region++) {
        consider(heap, &best, region, find_indexed(heap, region, request));
        if (best.block && !(heap->flags & HEAP_BEST_FIT))
            break;
        Block *last = free_last(region);
        consider(heap, &best, region, last && serves(last, request) ? last : NULL);
    }
    return best;
}
