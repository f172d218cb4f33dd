#include "core/heap.h"

#include <string.h>

#include "core/growth.h"
#include "core/reserving.h"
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
    if (heap->parking)
        *heap->parking = (Parking){0};
    heap->counts.used = heap->counts.holes = heap->counts.index_bytes = 0;
    heap->counts.pages = (PageCounts){.bytes[PAGE_USED] = dirty_bytes(&heap->counts.pages)};
}

static void post(Heap *heap) {
    HeapCounts *counts = &heap->counts;
    if (counts->pages.regrown > 0)
        ATOMIC_ADD(ledger.regrown, counts->pages.regrown);
    counts->pages.regrown = 0;
    for (Queue queue = 0; queue < QUEUES; queue++) {
        size_t oldest = SIZE_MAX;
        EACH_REGION (region, heap) {
            const HugePage *huge = page_map_oldest(&region->pages, queue);
            oldest = huge ? min_size(oldest, huge->last_used) : oldest;
        }
        ages_set(&heap->ages, queue, oldest);
    }
    Account *account = &heap->account;
    ledger_post(account, is_arena_heap(heap) ? USED_BLOCKS : USED_PRIVATELY, counts->live_bytes);
    const Parking *parking = heap->parking;
    ledger_post(account, PARKED, parking ? max_size(parking->bytes, parking->room) : 0);
    ledger_post(account, IDLE, counts->pages.bytes[PAGE_IDLE] + counts->index_bytes);
    ledger_post(account, IN_HUGE_PAGES, counts->pages.idle_in_huge_pages);
    ledger_post(account, IN_INDEXES, counts->index_bytes);
    ledger_post(account, LAZY, counts->pages.bytes[PAGE_LAZY]);
}

void heap_unlock(Heap *heap) {
    if (has_pages(heap))
        post(heap);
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

static Span with_next_header(const Region *region, Span span) {
    return (Span){span.start, span.end < region->blocks.end ? span.end + HEADER_SIZE : span.end};
}

static bool is_reserved(const Heap *heap, const Region *region, Span span) {
    return has_pages(heap) && page_map_is_reserved(&region->pages, with_next_header(region, span));
}

/* Marks in the page map that this span is about to be used, as is the header after it. It is part
 * of a block with this payload. */
static Span claim(Heap *heap, Region *region, Span span, Span payload, const Request *request) {
    span = with_next_header(region, span);
    return has_pages(heap) && !page_map_is_in_used_page(&region->pages, span)
               ? page_map_claim(&region->pages, span, heap_dense_part(heap, payload, request))
               : (Span){NULL, NULL};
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
    if (UNLIKELY(LOAD(options.retain) == 0) && block == region->last && has_pages(heap))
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

/* Where the block would lie, with its header. Empty if there is no room. */
static Span find_place(Heap *heap, const Request *request, Hole *hole) {
    *hole = placement_find(heap, request);
    if (!hole->block && !request->must_be_dirty && !request->must_not_grow)
        *hole = growth_make_room(heap, request);
    if (!hole->block)
        return (Span){NULL, NULL};
    if (UNLIKELY(!region_links(hole->region, hole->block))) {
        fault_defer(FAULT_DAMAGED, block_payload(hole->block));
        return (Span){NULL, NULL};
    }
    size_t gap = alignment_gap(hole->block, request->alignment);
    size_t size = size_after_split(block_size(hole->block) - gap, block_size_for(request->size));
    return (Span){(char *)hole->block + gap, (char *)hole->block + gap + size};
}

Allocation heap_allocate(Heap *heap, const Request *request, Role role) {
    Allocation allocation;
    allocation.block = NULL;
    if (request->size > LARGEST_BLOCK || request->alignment > LARGEST_BLOCK)
        return allocation;
    Hole hole;
    Span span;
    do
        span = find_place(heap, request, &hole);
    while (span.start && UNLIKELY(is_reserved(heap, hole.region, span)) &&
           !request->must_be_dirty && heap_await_pages(heap));
    if (!span.start || (request->must_be_dirty && (is_reserved(heap, hole.region, span) ||
                                                   !page_map_is_dirty(&hole.region->pages, span))))
        return allocation;

    size_t gap = (size_t)(span.start - (char *)hole.block);
    size_t size = span_size(span);
    Span payload = {span.start + HEADER_SIZE, span.end};
    allocation.clean = (CleanPages){{span.end, span.end}, {span.end, span.end}};
    if (request->zeroed && has_pages(heap))
        allocation.clean = page_map_longest_clean(&hole.region->pages, payload);
    if (role == ROLE_CHUNK) {
        claim(heap, hole.region, (Span){span.start, span.start}, payload, request); /* its header */
        span.start = span.end - 1;
    }
    allocation.in_the_way = claim(heap, hole.region, span, payload, request);
    allocation.region = hole.region;
    allocation.block = carve(heap, hole.region, hole.block, gap, size);
    block_seal(allocation.block, role, heap->id);
    count_live(heap, allocation.block, +1);
    return allocation;
}

static void zero(const Allocation *allocation) {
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

void heap_finish(const Allocation *allocation, const Request *request) {
    if (allocation->in_the_way.start)
        kernel_release(allocation->in_the_way);
    if (request->zeroed)
        zero(allocation);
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
    /* The header must not bring in a huge page that was advised for the whole block. */
    if (has_pages(heap) && tail >= HUGE_PAGE_SIZE / 8)
        huge_pages_withdraw(&region->pages, huge_page_at(&region->pages, (char *)block + size));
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

static bool would_grow_into_reserved(const Heap *heap, const Region *region, const Block *block,
                                     size_t size) {
    size_t room = (size_t)(region->blocks.end - (char *)block);
    Span span = {(char *)block, (char *)block + min_size(size + SMALLEST_BLOCK, room)};
    return size > block_size(block) && is_reserved(heap, region, span);
}

bool heap_resize(Heap *heap, Block *block, size_t size) {
    Region *region = heap_region_of(heap, block);
    if (size > LARGEST_BLOCK || !region)
        return false;
    size = block_size_for(size);
    while (UNLIKELY(would_grow_into_reserved(heap, region, block, size)) &&
           heap_await_pages(heap)) {
    }
    if (!can_merge(region, block))
        return false;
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
