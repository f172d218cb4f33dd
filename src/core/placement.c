#include "core/placement.h"

/* An aligned request tries this many holes in turn before its alignment gets an index. */
#define TRIES_WITHOUT_INDEX 16

void placement_count_indexes(Heap *heap, Region *region, size_t new_holes) {
    size_t bytes = region->index_bytes;
    size_t mapped = 0;
    for (const FitIndex *index = region->indexes; index; index = index->next) {
        bytes += index->mapped_size > 0 ? new_holes * page_size : 0;
        mapped += index->mapped_size;
    }
    bytes = min_size(bytes, mapped);
    heap->counts.index_bytes += bytes - region->index_bytes;
    region->index_bytes = bytes;
}

void placement_drop_added_indexes(Heap *heap, Region *region) {
    region_drop_added_indexes(region);
    placement_count_indexes(heap, region, 0);
}

static bool serves(const Block *hole, const Request *request) {
    return aligned_room(hole, request->alignment) >= block_size_for(request->size) / GRANULE;
}

/* The next hole in the rule's order that is large enough, whatever its alignment. */
static Block *next_candidate(const Heap *heap, const Region *region, size_t size,
                             const Block *after) {
    return heap->flags & HEAP_BEST_FIT ? best_fit_find(region, size, after)
                                       : first_fit_find(region, &region->plain_index, size, after);
}

static Block *find_indexed(Heap *heap, Region *region, const Request *request) {
    size_t size = block_size_for(request->size);
    const FitIndex *index = region_index(region, request->alignment);
    bool is_best_fit = heap->flags & HEAP_BEST_FIT;
    Block *hole = NULL;
    for (size_t tries = 1; !index; tries++) {
        hole = next_candidate(heap, region, size, hole);
        if (!hole || serves(hole, request))
            return hole;
        if (tries == TRIES_WITHOUT_INDEX && !(heap->flags & HEAP_FIXED)) {
            index = (is_best_fit ? best_fit_add_index : first_fit_add_index)(region,
                                                                             request->alignment);
            placement_count_indexes(heap, region, heap->counts.holes);
        }
    }
    return is_best_fit ? best_fit_find_aligned(region, index, size)
                       : first_fit_find(region, index, size, NULL);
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
    EACH_REGION (region, heap) {
        consider(heap, &best, region, find_indexed(heap, region, request));
        if (best.block && !(heap->flags & HEAP_BEST_FIT))
            break;
        if (block_is_free(region->last) && serves(region->last, request))
            consider(heap, &best, region, region->last);
    }
    return best;
}
