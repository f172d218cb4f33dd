#include "core/heap.h"

#include <string.h>

#include "core/growth.h"
#include "core/placement.h"

static bool has_pages(const Heap *heap) {
    return !(heap->flags & HEAP_FIXED);
}

/* Marks in the page map that a block is about to be used from `from` on, as is the header after it.
 */
static void claim(Heap *heap, Region *region, Span block, char *from) {
    if (!has_pages(heap))
        return;
    char *end = block.end < region->blocks.end ? block.end + HEADER_SIZE : block.end;
    page_map_claim(&region->pages, (Span){from, end}, block);
}

/* Turns a block that is in no index into free memory:
 *
 *     (previous) [block] (next)   ->   (previous + block + next)
 */
static void give_back(Heap *heap, Region *region, Block *block) {
    Span freed = {(char *)block, block_end(block) + HEADER_SIZE};
    Block *next = region_next(region, block);
    Block *previous = block_previous(block);
    if (next && block_is_free(next)) {
        placement_withdraw(heap, region, next);
        region_join(region, block, next);
    }
    if (previous && block_is_free(previous)) {
        placement_withdraw(heap, region, previous);
        region_join(region, previous, block);
        block = previous;
    }
    placement_offer(heap, region, block);
    if (has_pages(heap))
        page_map_vacate(&region->pages, freed, (Span){block_payload(block), block_end(block)});
}

/* A tail that is too small to be a block stays with the block. */
static size_t size_after_split(size_t available, size_t size) {
    return available - size < SMALLEST_BLOCK ? available : size;
}

/* Cuts a block out of a free one, `gap` bytes in:
 *
 *     (hole)   ->   (gap) [block] (rest)
 */
static Block *carve(Heap *heap, Region *region, Block *hole, size_t gap, size_t size) {
    placement_withdraw(heap, region, hole);
    Block *block = hole;
    if (gap > 0) {
        block = region_split(region, hole, gap);
        placement_offer(heap, region, hole);
    }
    if (size < block_size(block))
        placement_offer(heap, region, region_split(region, block, size));
    heap->counts.used += size;
    return block;
}

Placed heap_allocate(Heap *heap, const Request *request, Role role) {
    Placed placed = {NULL, {NULL, NULL}};
    if (request->size > LARGEST_BLOCK || request->alignment > LARGEST_BLOCK)
        return placed;
    Hole hole = placement_find(heap, request);
    if (!hole.block)
        hole = growth_make_room(heap, request);
    if (!hole.block)
        return placed;
    if (UNLIKELY(!region_links(hole.region, hole.block))) {
        fault_defer(FAULT_DAMAGED, block_payload(hole.block));
        return placed;
    }

    size_t gap = placement_gap(hole.block, request);
    size_t size = size_after_split(block_size(hole.block) - gap, block_size_for(request->size));
    Span span = {(char *)hole.block + gap, (char *)hole.block + gap + size};
    placed.clean = (Span){span.end, span.end};
    if (request->zeroed && has_pages(heap))
        placed.clean =
            page_map_longest_clean(&hole.region->pages, (Span){span.start + HEADER_SIZE, span.end});
    claim(heap, hole.region, span, span.start);
    placed.block = carve(heap, hole.region, hole.block, gap, size);
    block_seal(placed.block, role, heap->id);
    return placed;
}

void heap_zero(const Placed *placed) {
    char *payload = block_payload(placed->block);
    annotate_mute();
    memset(payload, 0, (size_t)(placed->clean.start - payload));
    memset(placed->clean.end, 0, (size_t)(block_end(placed->block) - placed->clean.end));
    annotate_unmute();
}

/* Merging trusts the sizes of free neighbours too. */
static bool can_merge(const Region *region, const Block *block) {
    if (!region_links(region, block))
        return false;
    const Block *next = region_next(region, block);
    return !next || !block_is_free(next) || region_links(region, next);
}

Fault heap_free(Heap *heap, Block *block) {
    Region *region = heap_region_of(heap, block);
    if (UNLIKELY(!region || !can_merge(region, block)))
        return FAULT_DAMAGED;
    heap->counts.used -= block_size(block);
    give_back(heap, region, block);
    return FAULT_NONE;
}

static void shrink(Heap *heap, Region *region, Block *block, size_t size) {
    Block *next = region_next(region, block);
    size_t tail = block_size(block) - size;
    /* Next to a free block, even a tail that could not stand alone is freed. */
    if (tail == 0 || (tail < SMALLEST_BLOCK && !(next && block_is_free(next))))
        return;
    heap->counts.used -= tail;
    give_back(heap, region, region_split(region, block, size));
}

/* Grows into the free block that follows, which the heap first enlarges if it is the last:
 *
 *     [block] (next)   ->   [block + part of next] (rest)
 */
static bool grow(Heap *heap, Region *region, Block *block, size_t size) {
    size_t needed = size - block_size(block);
    Block *next = region_next(region, block);
    if (next && !block_is_free(next))
        return false;
    size_t room = next ? block_size(next) : 0;
    if (!next || room < needed) {
        Span whole = {(char *)block, (char *)block + size};
        if ((next && next != region->last) || !growth_extend(heap, region, needed - room, whole))
            return false;
        next = region->last;
    }
    size_t old_size = block_size(block);
    size = size_after_split(old_size + block_size(next), size);
    claim(heap, region, (Span){(char *)block, (char *)block + size}, block_end(block));
    placement_withdraw(heap, region, next);
    region_join(region, block, next);
    if (size < block_size(block))
        placement_offer(heap, region, region_split(region, block, size));
    heap->counts.used += size - old_size;
    return true;
}

bool heap_resize(Heap *heap, Block *block, size_t size) {
    Region *region = heap_region_of(heap, block);
    if (size > LARGEST_BLOCK || !region || !can_merge(region, block))
        return false;
    size = block_size_for(size);
    if (size <= block_size(block))
        shrink(heap, region, block, size);
    else if (!grow(heap, region, block, size))
        return false;
    block_seal(block, ROLE_LIVE, heap->id);
    return true;
}
