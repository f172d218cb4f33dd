#include "threads/depth.h"

#include <string.h>

#include "page_heap/records.h"

/* A miss takes about the same time at any size, so it buys the same memory. In a deep bin, a slot
 * may be all that keeps its slab, and so it costs a frame at least. */
#define BYTES_FOR_A_MISS 256

/* A spare slot keeps a slab or a hole from other sizes, so a shallow bin pays more for it. A
 * program that spends its time elsewhere then caches few buffers. */
#define SLOT_BYTES_FOR_A_MISS 16
#define MOST_MISSES_FOR_A_SLOT 2048

/* A burst that is far larger than any bin should not buy one. */
#define MOST_FLUSHED_NOTED 256

/* A stack grows fourfold, and with its record's header fills a power of two. */
#define FIRST_REFILL 6
#define SHORTEST_STACK 15
#define OUTBOUND_SLOTS 255

size_t depth_limit;

static size_t batch_of(size_t size_class) {
    return min_size((uint32_t)BATCH_BYTES / (uint32_t)class_size(size_class), BATCH_SLOTS);
}

static bool is_shallow(const Cache *cache, size_t size_class) {
    return bin_depth(&cache->bins[size_class]) < batch_of(size_class);
}

/* At most half the depth, which is furthest from both slow paths. A thread's first refills are
 * smaller, since it may be about to end. */
size_t depth_of_refill(const Cache *cache, size_t size_class) {
    size_t half = (bin_depth(&cache->bins[size_class]) + 1) / 2;
    return clamp_size(min_size(half, batch_of(size_class)), 1,
                      FIRST_REFILL + cache->misses[size_class].fetched);
}

static void earn(Cache *cache, size_t size_class, size_t slots, size_t swings) {
    cache->misses[size_class].count += is_shallow(cache, size_class) ? slots : swings;
}

void depth_note_fetch(Cache *cache, size_t size_class, size_t slots) {
    Misses *misses = &cache->misses[size_class];
    size_t swings = min_size(slots, misses->flushed);
    misses->flushed -= swings;
    misses->fetched = (uint16_t)min_size(misses->fetched + slots, BATCH_SLOTS);
    earn(cache, size_class, slots, swings);
}

void depth_note_flush(Cache *cache, size_t size_class, size_t slots) {
    Misses *misses = &cache->misses[size_class];
    misses->flushed = (uint16_t)min_size(misses->flushed + slots, MOST_FLUSHED_NOTED);
    earn(cache, size_class, slots, 0);
}

void depth_note_new_thread(Cache *cache) {
    for (Misses *misses = cache->misses; misses < cache->misses + CLASS_COUNT; misses++)
        misses->fetched = 0;
}

size_t depth_earned(const Cache *cache, size_t size_class) {
    size_t depth = bin_depth(&cache->bins[size_class]);
    size_t size = class_size(size_class);
    size_t misses = cache->misses[size_class].count;
    if (misses < min_size(size / SLOT_BYTES_FOR_A_MISS, MOST_MISSES_FOR_A_SLOT))
        return depth;
    size_t price = is_shallow(cache, size_class) ? size : max_size(size, FRAME_SIZE);
    size_t bought = max_size(misses * BYTES_FOR_A_MISS / price, misses / MOST_MISSES_FOR_A_SLOT);
    return min_size(depth + min_size(bought, depth + 1), DEEPEST);
}

static void free_stack(Cache *cache, Slot *slots) {
    if (slots) {
        cache->stack_bytes -= record_size(slots);
        record_free(slots);
    }
}

static void move_stack(Cache *cache, Bin *bin, Slot *floor, size_t count) {
    Slot *old = bin->floor;
    if (count > 0)
        memcpy(floor, old, count * sizeof(Slot));
    STORE(bin->top, floor ? floor + count : NULL);
    STORE(bin->floor, floor);
    bin->limit = bin->top;
    cache->stack_bytes += floor ? record_size(floor) : 0;
    free_stack(cache, old);
}

static bool set_depth(Cache *cache, Bin *bin, size_t depth) {
    size_t length = bin->floor ? record_size(bin->floor) / sizeof(Slot) : 0;
    if (depth > length) {
        for (length = SHORTEST_STACK; length < depth;)
            length = 4 * length + 3;
        Slot *floor = record_allocate(cache->arena->number, length * sizeof(Slot));
        if (!floor)
            return false;
        move_stack(cache, bin, floor, bin_count(bin));
    }
    bin->limit = bin->floor + depth;
    return true;
}

void depth_post(Cache *cache) {
    ledger_post(&cache->account, IN_CACHES,
                cache->stack_bytes + (LOAD(cache->has_thread) ? cache->depth_bytes : 0));
}

void depth_set(Cache *cache, size_t size_class, size_t depth) {
    Bin *bin = &cache->bins[size_class];
    size_t before = bin_depth(bin);
    if (!set_depth(cache, bin, depth))
        return;
    bin->reciprocal = size_classes[size_class].reciprocal;
    cache->misses[size_class].count = 0;
    cache->depth_bytes += (depth - before) * class_size(size_class);
    depth_post(cache);
}

void depth_open_outbound(Cache *cache) {
    if (!cache->outbound.floor && set_depth(cache, &cache->outbound, OUTBOUND_SLOTS)) {
        cache->depth_bytes += BATCH_BYTES;
        depth_post(cache);
    }
}

void depth_reset(Cache *cache) {
    move_stack(cache, &cache->outbound, NULL, 0);
    for (Bin *bin = cache->bins + 1; bin < cache->bins + CLASS_COUNT; bin++)
        move_stack(cache, bin, NULL, 0);
    memset(cache->misses, 0, sizeof cache->misses);
    cache->depth_bytes = 0;
    depth_post(cache);
}
