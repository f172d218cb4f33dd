#include "core/heap.h"

#include <string.h>

#include "core/growth.h"
#include "core/shrinking.h"
#include "memory/huge_pages.h"

/* Blocks up to this size are dense whatever the program does: a header is on each page. */
#define LARGEST_DENSE_BLOCK (4 * KIB)

/* Below this, writing zeros is cheaper than asking the kernel for them. */
#define SMALLEST_ZEROING_BY_KERNEL (64 * KIB)

static bool has_pages(const Heap *heap) {
    return !(heap->flags & HEAP_FIXED);
}

COLD void heap_freeze(Heap *heap) {
    Region **end = &heap->frozen;
    while (*end && *end != heap->regions)
        end = &(*end)->next;
    *end = heap->regions;
    STORE_RELEASE(heap->regions, NULL);
    heap->freezes++;
    heap->counts.used = heap->counts.holes = heap->counts.index_bytes = 0;
    heap->counts.pages = (PageCounts){.bytes[PAGE_USED] = dirty_bytes(&heap->counts.pages)};
}

void heap_unlock(Heap *heap) {
    if (has_pages(heap)) {
        HeapCounts *counts = &heap->counts;
        if (counts->pages.grown > 0)
            ledger_note_growth(counts->pages.grown);
        counts->pages.grown = 0;
        ledger_post(&heap->account, heap->id == PRIVATE_HEAP_ID ? IN_PRIVATE_USE : IN_USE,
                    counts->live_bytes);
        ledger_post(&heap->account, IDLE, counts->pages.bytes[PAGE_IDLE] + counts->index_bytes);
        ledger_post(&heap->account, LAZY, counts->pages.bytes[PAGE_LAZY]);
    }
    lock_release(&heap->lock);
    annotate_unmute();
}

Span heap_dense_part(const Heap *heap, Span payload, const Request *request) {
    size_t size = span_size(payload);
    bool is_large_heap = dirty_bytes(&heap->counts.pages) + size >= SMALLEST_HEAP_FOR_HUGE_PAGES;
    bool by_headers = size <= LARGEST_DENSE_BLOCK && !(heap->flags & HEAP_FOR_LARGE);
    Span dense = {NULL, NULL};
    if (request->is_dense ||
        (is_large_heap && (by_headers || options.huge_pages == HUGE_PAGES_ALL)))
        dense = payload;
    else if (size > HUGE_PAGE_SIZE && !request->zeroed)
        dense = huge_pages_inside(payload);
    return dense.start && huge_pages_enabled() ? dense : (Span){NULL, NULL};
}

/* Marks in the page map that this span is about to be used, as is the header after it. It is part
 * of a block with this payload. */
static void claim(Heap *heap, Region *region, Span span, Span payload, const Request *request) {
    span.end = span.end < region->blocks.end ? span.end + HEADER_SIZE : span.end;
    if (has_pages(heap) && !page_map_is_in_used_page(&region->pages, span))
        page_map_claim(&region->pages, span, heap_dense_part(heap, payload, request));
}

static void count_live(Heap *heap, const Block *block, int sign) {
    if (block_role(block) == ROLE_LIVE) {
        heap->counts.live_bytes += (size_t)sign * block_size(block);
        heap->counts.live_blocks += (size_t)sign;
    }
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
    if (UNLIKELY(options.retain == 0) && block == region->last && has_pages(heap))
        shrink_end(heap, region);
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

Allocation heap_allocate(Heap *heap, const Request *request, Role role) {
    Allocation allocation;
    allocation.block = NULL;
    if (request->size > LARGEST_BLOCK || request->alignment > LARGEST_BLOCK)
        return allocation;
    Hole hole = placement_find(heap, request);
    if (!hole.block && !request->must_be_dirty)
        hole = growth_make_room(heap, request);
    if (!hole.block)
        return allocation;
    if (UNLIKELY(!region_links(hole.region, hole.block))) {
        fault_defer(FAULT_DAMAGED, block_payload(hole.block));
        return allocation;
    }

    size_t gap = alignment_gap(hole.block, request->alignment);
    size_t size = size_after_split(block_size(hole.block) - gap, block_size_for(request->size));
    Span span = {(char *)hole.block + gap, (char *)hole.block + gap + size};
    Span payload = {span.start + HEADER_SIZE, span.end};
    allocation.clean = (CleanPages){{span.end, span.end}, {span.end, span.end}};
    if (request->must_be_dirty && !page_map_is_dirty(&hole.region->pages, span))
        return allocation;
    if (request->zeroed && has_pages(heap))
        allocation.clean = page_map_longest_clean(&hole.region->pages, payload);
    if (role == ROLE_CHUNK) {
        claim(heap, hole.region, (Span){span.start, span.start}, payload, request); /* its header */
        span.start = span.end - 1;
    }
    claim(heap, hole.region, span, payload, request);
    allocation.region = hole.region;
    allocation.block = carve(heap, hole.region, hole.block, gap, size);
    block_seal(allocation.block, role, heap->id);
    count_live(heap, allocation.block, +1);
    return allocation;
}

Span heap_prepare(Heap *heap, const Request *request) {
    Hole hole = placement_find(heap, request);
    if (!hole.block)
        hole = growth_make_room(heap, request);
    if (!hole.block || !region_links(hole.region, hole.block))
        return (Span){0};
    char *start = block_payload(hole.block) + alignment_gap(hole.block, request->alignment);
    Span pages = {align_up(start, page_size), align_down(start + request->size, page_size)};
    if (page_map_is_dirty(&hole.region->pages, pages))
        return (Span){0};
    page_map_claim(&hole.region->pages, pages, heap_dense_part(heap, pages, request));
    page_map_vacate(&hole.region->pages, pages, pages);
    return pages;
}

void heap_zero(const Allocation *allocation) {
    char *payload = block_payload(allocation->block);
    Span released = allocation->clean.released;
    char *fresh_end = allocation->clean.fresh.end;
    annotate_mute();
    bool is_zero = span_size(released) >= SMALLEST_ZEROING_BY_KERNEL && !options.under_valgrind &&
                   kernel_zero(released);
    memset(payload, 0, (size_t)((is_zero ? released.start : released.end) - payload));
    memset(fresh_end, 0, (size_t)(block_end(allocation->block) - fresh_end));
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
    if (UNLIKELY(region ? !can_merge(region, block) : !region_holding(heap->frozen, block)))
        return FAULT_DAMAGED;
    count_live(heap, block, -1);
    block_set_role(block, ROLE_FREED);
    if (LIKELY(region)) {
        heap->counts.used -= block_size(block);
        give_back(heap, region, block);
    }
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
    Span payload = {block_payload(block), (char *)block + size};
    Request request = plain_request(size);
    if (!next || room < needed) {
        if ((next && next != region->last) ||
            !growth_extend(heap, region, payload.end, heap_dense_part(heap, payload, &request)))
            return false;
        next = region->last;
    }
    size_t old_size = block_size(block);
    size = size_after_split(old_size + block_size(next), size);
    claim(heap, region, (Span){block_end(block), (char *)block + size}, payload, &request);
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
    Role role = block_role(block);
    bool grows = size > block_size(block);
    count_live(heap, block, -1);
    if (!grows)
        shrink(heap, region, block, size);
    bool is_resized = !grows || grow(heap, region, block, size);
    block_seal(block, role, heap->id);
    count_live(heap, block, +1);
    return is_resized;
}
