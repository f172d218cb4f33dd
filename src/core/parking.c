#include "core/parking.h"

#include <string.h>

/* A request that finds nothing parked cuts up to this much into blocks of its size. */
#define LARGEST_BATCH (4 * KIB)

/* A sweep reads every header, so it waits until most blocks are parked. A heap that is nearly empty
 * again and again need not be swept, if it is small and the others leave it room. */
#define TIMES_THE_LIVE 6
#define NEVER_WORTH_A_SWEEP (64 * KIB)
#define SMALL_HEAPS (4 * MIB)

/* So much can lie in the unused parts of batches. A heap does not grow beside much more. */
#define IN_BATCHES (PARKED_SIZES * LARGEST_BATCH)

#define BLOCKS_IN_A_STEP 4096
#define MERGED_FOR_A_RETRY 32

/* The ledger is told of the room, and so hears of a heap only when that grows. */
#define MOST_ROOM_AHEAD (256 * KIB)

size_t parking_limit;

static bool is_fixed(const Heap *heap) {
    return heap->flags & HEAP_FIXED;
}

/* Returns the block after it and after any free one that it joins. */
static Block *merge_run(Heap *heap, Region *region, Block *first, size_t *blocks) {
    Block *next = region_next(region, first);
    for (; *blocks > 1 && next && block_is_parked(next) && region_links(region, next);
         --*blocks, next = region_next(region, first))
        region_join(region, first, next);
    if (next && block_is_free(next))
        next = region_next(region, next);
    heap->parking->bytes = excess(heap->parking->bytes, block_size(first));
    heap_free(heap, first);
    return next;
}

/* A damaged header ends the region, as it does for a walk. Returns where to go on. */
static char *sweep_region(Heap *heap, Region *region, size_t *blocks) {
    char *end = region->blocks.end;
    Block *block = region_first_from(region, heap->parking->sweep_from);
    for (; block && *blocks > 0 && region_links(region, block); --*blocks)
        block = block_is_parked(block) ? merge_run(heap, region, block, blocks)
                                       : region_next(region, block);
    return block && *blocks == 0 ? (char *)block : end;
}

/* The lists are given up at its start, and nothing is parked until its end. */
size_t parking_sweep(Heap *heap, size_t blocks) {
    Parking *parking = heap->parking;
    if (!parking->sweep_from)
        *parking = (Parking){.bytes = parking->bytes,
                             .sweep_from = heap->regions ? heap->regions->blocks.start : NULL};
    while (blocks > 0) {
        Region *region = heap->regions;
        while (region && region->blocks.end <= parking->sweep_from)
            region = region->next;
        if (!region || parking->bytes == 0) {
            *parking = (Parking){0};
            break;
        }
        parking->sweep_from = sweep_region(heap, region, &blocks);
    }
    return blocks;
}

/* A heap that is nearly full may fail often, with few blocks parked among many. So this goes by the
 * lists. Returns whether there was any. */
static bool merge_some(Heap *heap) {
    Parking *parking = heap->parking;
    if (parking->sweep_from)
        return parking_sweep(heap, SIZE_MAX) > 0;
    size_t merged = 0;
    for (size_t size = LARGEST_PARKED + HEADER_SIZE; size >= SMALLEST_BLOCK; size -= GRANULE) {
        Block **list = parking_list_for(parking, size);
        for (Block *block; merged < MERGED_FOR_A_RETRY && is_parked_as(heap, block = *list, size);
             merged++) {
            *list = parked_after(block);
            parking->bytes -= size;
            heap_free(heap, block);
        }
    }
    return merged > 0;
}

/* The most that may be parked before a sweep is due. */
static size_t allowance(const Heap *heap) {
    size_t used = heap->counts.used;
    size_t pages = heap->counts.pages.bytes[PAGE_USED];
    if (pages <= NEVER_WORTH_A_SWEEP)
        return SIZE_MAX;
    size_t others = excess(ledger_total(PARKED), heap->account.posted[PARKED]);
    /* A few scattered blocks would keep many more pages than the ledger hears of. */
    bool is_small =
        pages <= 2 * used && pages + others <= min_size(SMALL_HEAPS, LOAD(parking_limit));
    return is_small ? SIZE_MAX : used - used / (TIMES_THE_LIVE + 1);
}

static bool make_room(Heap *heap, size_t bytes) {
    Parking *parking = heap->parking;
    size_t needed = parking->bytes + bytes;
    if (parking->sweep_from)
        return false;
    if (needed <= parking->room)
        return true;
    size_t room = min_size(needed + min_size(needed + KIB, MOST_ROOM_AHEAD), allowance(heap));
    if (room < needed ||
        (!is_fixed(heap) && ledger_total(PARKED) + room - parking->room > LOAD(parking_limit)))
        return false;
    parking->room = room;
    return true;
}

/* A small heap cuts little, and so does a fixed one that has little left. */
static size_t batch_size(const Heap *heap) {
    size_t used = heap->counts.used;
    size_t most = is_fixed(heap) ? (span_size(heap->regions->blocks) - used) / 32 : used / 2;
    return min_size(most, LARGEST_BATCH);
}

/* Lets a new block grow into the rest of its hole, and cuts that part up:
 *
 *     [block] (rest)   ->   [block] [parked] [parked] (rest)
 */
static void park_batch(Heap *heap, Region *region, Block *block) {
    size_t size = block_size(block);
    const Block *rest = region_next(region, block);
    size_t available = rest && block_is_free(rest) ? block_size(rest) : 0;
    size_t count = min_size(available, excess(batch_size(heap), size)) / size;
    /* Where pages are reserved, growing may give up the lock. */
    if (count == 0 || heap->counts.pages.bytes[PAGE_RESERVED] > 0 ||
        !make_room(heap, count * size) ||
        !heap_resize(heap, block, block_usable(block) + count * size))
        return;
    heap->counts.live_blocks += count;
    for (; count > 0; count--)
        parking_push(heap, region_split(region, block, block_size(block) - size));
    block_seal(block, ROLE_LIVE, heap->id);
}

static Allocation place(Heap *heap, const Request *request) {
    const Parking *parking = heap->parking;
    if (!parking->sweep_from && !is_fixed(heap) &&
        parking->bytes > IN_BATCHES + heap->counts.used / 8) {
        Request in_a_hole = *request;
        in_a_hole.must_not_grow = true;
        Allocation allocation = heap_allocate(heap, &in_a_hole, ROLE_LIVE);
        if (allocation.block)
            return allocation;
        parking_sweep(heap, 0);
    }
    if (parking->sweep_from)
        parking_sweep(heap, BLOCKS_IN_A_STEP + request->size / SMALLEST_BLOCK);
    return heap_allocate(heap, request, ROLE_LIVE);
}

Allocation parking_allocate(Heap *heap, const Request *request) {
    char *parked = parking_take(heap, request->size, request->alignment);
    if (parked) {
        Span none = {block_end(block_of(parked)), block_end(block_of(parked))};
        return (Allocation){.block = block_of(parked), .clean = {none, none}};
    }
    Allocation allocation = place(heap, request);
    while (!allocation.block && request->size <= LARGEST_BLOCK && merge_some(heap))
        allocation = heap_allocate(heap, request, ROLE_LIVE);
    if (allocation.block && block_usable(allocation.block) <= LARGEST_PARKED &&
        request->alignment == GRANULE)
        park_batch(heap, allocation.region, allocation.block);
    return allocation;
}

Fault parking_free(Heap *heap, Block *block) {
    Parking *parking = heap->parking;
    if (block_usable(block) <= LARGEST_PARKED && make_room(heap, block_size(block)) &&
        parking_put(heap, block_payload(block)))
        return FAULT_NONE;
    Fault fault = heap_free(heap, block);
    size_t most = allowance(heap);
    parking->room = min_size(parking->room, most);
    if (parking->sweep_from || parking->bytes > most)
        parking_sweep(heap, BLOCKS_IN_A_STEP);
    return fault;
}

bool parking_is_consistent(const Heap *heap) {
    size_t listed = 0;
    for (size_t size = SMALLEST_BLOCK; size <= LARGEST_PARKED + HEADER_SIZE; size += GRANULE) {
        for (const Block *block = *parking_list_for(heap->parking, size); block;
             block = parked_after(block)) {
            listed += size;
            if (!is_parked_as(heap, block, size) || listed > heap->parking->bytes)
                return false;
        }
    }
    return listed == heap->parking->bytes || heap->parking->sweep_from;
}
