#include "core/inspect.h"

#include "core/parking.h"
#include "core/placement.h"

static Fault judge_block(const Block *block, const void *p) {
    if (block_is_unused(block))
        return FAULT_FREED;
    if (!block_is_sealed(block) || (const char *)p > block_end(block))
        return FAULT_DAMAGED;
    if (block_role(block) == ROLE_CHUNK)
        return FAULT_FREED;
    if (block_payload(block) != p)
        return FAULT_INTERIOR;
    return block_role(block) == ROLE_LIVE ? FAULT_NONE : FAULT_DAMAGED;
}

Fault heap_judge(Heap *heap, const void *p) {
    if (!is_aligned(p, GRANULE))
        return FAULT_MISALIGNED;
    const Region *region = heap_region_of(heap, p);
    if (!region && region_holding(heap->frozen, block_of(p)))
        return block_is_live(block_of(p)) ? FAULT_NONE : FAULT_FREED;
    if (!region)
        return span_contains(heap->given_back, p) ? FAULT_FREED : FAULT_FOREIGN;
    if (p == region->blocks.start)
        return FAULT_INTERIOR;
    const Block *block = region_block_at(region, block_of(p));
    Fault fault = judge_block(block, p);
    return fault == FAULT_NONE || region_links(region, block) ? fault : FAULT_DAMAGED;
}

bool heap_has_live_block(Heap *heap, const void *p) {
    const Region *region = heap_region_of(heap, p);
    if (UNLIKELY(!region))
        return heap->frozen && heap_judge(heap, p) == FAULT_NONE;
    return is_aligned(p, GRANULE) && region_has_block(region, block_of(p)) &&
           judge_block(block_of(p), p) == FAULT_NONE;
}

/* A damaged header ends the region for a walk; the check says where it is. */
static bool is_plausible(const Region *region, const Block *block) {
    return block_size(block) >= SMALLEST_BLOCK && block_end(block) <= region->blocks.end &&
           (block_is_unused(block) ? region_links(region, block) : block_is_sealed(block));
}

void heap_read_batch(Heap *heap, const char *from, size_t most, ExtentBatch *batch) {
    batch->count = 0;
    heap_lock(heap);
    for (const Region *region = heap->regions; region && batch->count == 0; region = region->next) {
        batch->region = region->blocks;
        batch->on_break = region->break_origin != NULL;
        for (Block *block = region_first_from(region, from);
             block && batch->count < most && is_plausible(region, block);
             block = region_next(region, block))
            batch->extents[batch->count++] = (Extent){block_payload(block), block_usable(block),
                                                      block_is_unused(block), block_role(block)};
    }
    heap_unlock(heap);
}

static const char *check_block(const Heap *heap, const Region *region, const Block *block,
                               const Block *previous) {
    if (block_size(block) < SMALLEST_BLOCK || block_end(block) > region->blocks.end)
        return "damaged header: the block's size is impossible";
    if (!block_follows(block, previous))
        return "damaged header: the block and its predecessor disagree about a size";
    if (block_is_free(block))
        return previous && block_is_free(previous) ? "two free blocks are neighbours" : NULL;
    Role role = block_role(block);
    if (role == ROLE_PARKED && heap->parking)
        return NULL;
    if (!block_is_sealed(block) || block_heap_id(block) != heap->id ||
        (role != ROLE_LIVE && role != ROLE_CHUNK))
        return "damaged header: the seal of a used block is broken";
    return NULL;
}

/* Checks the segment table from `*segment` up to the one where `block` starts. */
static bool check_segments(const Region *region, size_t *segment, const Block *block) {
    for (size_t own = region_segment(region, block); *segment <= own; ++*segment)
        if (region_first_in(region, *segment) != (*segment == own ? block : NULL))
            return false;
    return true;
}

static Breach check_region(const Heap *heap, const Region *region, size_t *used) {
    const Block *previous = NULL;
    size_t segment = 0;
    for (const Block *block = (Block *)region->blocks.start; block;
         previous = block, block = region_next(region, block)) {
        const char *what = check_block(heap, region, block, previous);
        if (!what && !check_segments(region, &segment, block))
            what = "damaged header: the list and the segment table disagree";
        if (what)
            return (Breach){what, block_payload(block)};
        *used += block_is_free(block) ? 0 : block_size(block);
    }
    if (previous != region->last)
        return (Breach){"damaged header: the list does not end in the last block", previous};
    if (!(heap->flags & HEAP_BEST_FIT ? best_fit_is_consistent(region)
                                      : first_fit_is_consistent(region)))
        return (Breach){"the index and the free blocks disagree", region->blocks.start};
    return (Breach){NULL, NULL};
}

Breach heap_check(Heap *heap) {
    Breach breach = {NULL, NULL};
    size_t used = 0;
    heap_lock(heap);
    for (const Region *region = heap->regions; region && !breach.what; region = region->next)
        breach = check_region(heap, region, &used);
    if (!breach.what && used != heap->counts.used)
        breach = (Breach){"the used blocks do not add up to the heap's count", heap};
    if (!breach.what && heap->parking && !parking_is_consistent(heap))
        breach = (Breach){"damaged header: the lists of small free blocks are broken", heap};
    heap_unlock(heap);
    return breach;
}
