/* MM_ANY_FIT. A small block that is freed is *parked*: it stays in the block list as it is, and the
 * next request of its size takes it with no search. The links are in the headers, so a freed
 * payload is still never touched.
 *
 * Parked blocks are merged when a request would fail, and by a *sweep* along the block list when
 * they are most of the heap. Every function needs the heap's lock, and a heap that parks. */
#pragma once

#include "core/heap.h"

/* What all heaps together may have parked. The policy sets this. */
extern size_t parking_limit HIDDEN;

static inline Block **parking_list_for(Parking *parking, size_t block_size) {
    return &parking->lists[(block_size - SMALLEST_BLOCK) / GRANULE];
}

static inline Block *parked_after(const Block *block) {
    return (Block *)(((uintptr_t)block->heap_id << 32 | block->seal) * GRANULE);
}

static ALWAYS_INLINE void parking_push(Heap *heap, Block *block) {
    Block **list = parking_list_for(heap->parking, block_size(block));
    uintptr_t link = (uintptr_t)*list / GRANULE;
    block_set_role(block, ROLE_PARKED);
    block->heap_id = (uint16_t)(link >> 32);
    block->seal = (uint32_t)link;
    *list = block;
    heap->parking->bytes += block_size(block);
    heap->counts.live_bytes -= block_size(block);
    heap->counts.live_blocks--;
}

/* An overflow may have changed the link that led here, or the header. */
static ALWAYS_INLINE bool is_parked_as(const Heap *heap, const Block *block, size_t size) {
    return heap_region_of(heap, block) && block_role(block) == ROLE_PARKED &&
           block->extent == size / GRANULE << 1;
}

/* The payload of a parked block that serves the request, or NULL. The alignment is a power of two.
 */
static ALWAYS_INLINE void *parking_take(Heap *heap, size_t request, size_t alignment) {
    if (request - 1 >= LARGEST_PARKED)
        return NULL;
    size_t size = round_up(request, GRANULE) + HEADER_SIZE;
    Block **list = parking_list_for(heap->parking, size);
    Block *block = *list;
    if (!is_parked_as(heap, block, size) || !is_aligned(block_payload(block), alignment))
        return NULL;
    *list = parked_after(block);
    __builtin_prefetch(*list, 1);
    block_seal(block, ROLE_LIVE, heap->id);
    heap->parking->bytes -= size;
    heap->counts.live_bytes += size;
    heap->counts.live_blocks++;
    return block_payload(block);
}

/* `p` may be any pointer but NULL. False, with no change, unless it is plainly a small live block
 * of this heap and there is room for it. */
static ALWAYS_INLINE bool parking_put(Heap *heap, void *p) {
    Block *block = block_of(p);
    if (!heap_region_of(heap, block) || !is_aligned(p, GRANULE) || !block_is_live(block) ||
        block_heap_id(block) != heap->id || block_usable(block) > LARGEST_PARKED ||
        heap->parking->bytes + block_size(block) > heap->parking->room)
        return false;
    parking_push(heap, block);
    return true;
}

/* In the place of heap_allocate and heap_free. */
Allocation parking_allocate(Heap *heap, const Request *request);
Fault parking_free(Heap *heap, Block *block);

/* Begins a sweep, or goes on with it, over so many blocks. Returns how many of those are left over,
 * which is 0 unless it has ended. */
size_t parking_sweep(Heap *heap, size_t blocks);

bool parking_is_consistent(const Heap *heap);
