#include "threads/refill.h"

#include <string.h>

#include "memory/locked.h"
#include "slabs/slots.h"
#include "threads/depth.h"

static void return_large(const Cache *cache, const Slot *blocks, size_t count) {
    for (const Slot *block = blocks; block < blocks + count; block++) {
        Fault fault = heaps_free(block->address, 0, cache->mark);
        if (UNLIKELY(fault != FAULT_NONE))
            fault_defer(fault == FAULT_FOREIGN ? FAULT_RACED : fault, block->address);
    }
}

static void flush_oldest(Cache *cache, size_t size_class, size_t count) {
    Bin *bin = &cache->bins[size_class];
    size_t kept = bin_count(bin) - count;
    if (count == 0)
        return;
    /* A signal handler that calls exit meanwhile finds the bin empty. */
    STORE(bin->top, bin->floor);
    if (size_class < SLOT_CLASSES)
        slots_return(bin->floor, count, cache->mark);
    else
        return_large(cache, bin->floor, count);
    memmove(bin->floor, bin->floor + count, kept * sizeof(Slot));
    STORE(bin->top, bin->floor + kept);
}

static void flush_outbound(Cache *cache) {
    size_t count = bin_count(&cache->outbound);
    STORE(cache->outbound.top, cache->outbound.floor);
    STORE(cache->outbound_bytes, 0);
    slots_return(cache->outbound.floor, count, STATE_OUTBOUND);
}

void flush_all(Cache *cache) {
    flush_outbound(cache);
    for (size_t size_class = 1; size_class < CLASS_COUNT; size_class++)
        flush_oldest(cache, size_class, bin_count(&cache->bins[size_class]));
}

static void halve_bins(Cache *cache) {
    for (size_t size_class = 1; size_class < CLASS_COUNT; size_class++) {
        const Bin *bin = &cache->bins[size_class];
        if (bin_depth(bin) > 0) {
            flush_oldest(cache, size_class, excess(bin_count(bin), bin_depth(bin) / 2));
            depth_set(cache, size_class, bin_depth(bin) / 2);
        }
    }
}

/* At the bound, all the bins give up half. Those that are in use earn it again. */
static void deepen(Cache *cache, size_t size_class) {
    size_t depth = bin_depth(&cache->bins[size_class]);
    size_t size = class_size(size_class);
    ASSUME(size > 0);
    size_t earned = depth_earned(cache, size_class);
    if (earned == depth)
        return;
    size_t spare = excess(LOAD(depth_limit), cache->depth_bytes);
    if (spare >= size)
        depth_set(cache, size_class, min_size(earned, depth + spare / size));
    else if (depth * size < cache->depth_bytes / 2 && size <= LOAD(depth_limit))
        halve_bins(cache);
}

void *refill_slot(Cache *cache, size_t size) {
    size_t size_class = slot_class_for(size);
    Bin *bin = &cache->bins[size_class];
    void *p = bin_pop(bin, cache->mark);
    if (p)
        return p;
    /* What stopped the pop, if anything did, was a free that lost a race. */
    flush_oldest(cache, size_class, bin_count(bin));
    deepen(cache, size_class);
    /* The core wastes less. Where that counts, it serves a size until the bin has earned a slot. */
    if (bin_depth(bin) == 0 && locked_memory_is_scarce()) {
        depth_note_fetch(cache, size_class, 1);
        return NULL;
    }
    Slot only;
    Slot *slots = bin_depth(bin) > 0 ? bin->floor : &only;
    size_t got = slots_fetch(cache->arena, size_class, size, slots,
                             depth_of_refill(cache, size_class), cache->mark);
    if (got == 0)
        return NULL;
    depth_note_fetch(cache, size_class, got);
    if (got > 1)
        STORE(bin->top, slots + got - 1);
    STORE(*slots[got - 1].state, STATE_LIVE);
    return slots[got - 1].address;
}

void *refill_large(Cache *cache, size_t *size, size_t alignment) {
    size_t size_class = regular_class_for(*size);
    void *p = bin_pop_large(cache, size_class, alignment);
    if (p)
        return p;
    flush_oldest(cache, size_class, bin_count(&cache->bins[size_class]));
    depth_note_fetch(cache, size_class, 1);
    deepen(cache, size_class);
    if (bin_depth(&cache->bins[size_class]) > 0)
        *size = class_size(size_class);
    return NULL;
}

static void make_room(Cache *cache, size_t size_class) {
    const Bin *bin = &cache->bins[size_class];
    deepen(cache, size_class);
    if (bin_count(bin) < bin_depth(bin))
        return;
    /* A batch would save nothing for large blocks. */
    size_t count = size_class < SLOT_CLASSES ? (bin_count(bin) + 1) / 2 : 0;
    flush_oldest(cache, size_class, count);
    depth_note_flush(cache, size_class, max_size(count, 1));
}

bool flush_and_push(Cache *cache, void *p) {
    Frame frame = frame_at(p);
    if (frame.kind == cache->slab_kind || (frame.kind == FRAME_LARGE && frame.size_class != 0)) {
        make_room(cache, frame.size_class);
    } else if (frame.kind == FRAME_LARGE) {
        size_t size = frame.large.granules * GRANULE;
        if (size > BATCH_BYTES && size <= LARGEST_CACHED)
            depth_note_flush(cache, regular_class_for(size), 1);
        return false;
    } else if (frame.kind >= FRAME_SLAB && class_size(frame.size_class) > BATCH_BYTES) {
        cache->foreign_kept = 0; /* it goes home alone */
        return false;
    } else if (frame.kind >= FRAME_SLAB) {
        if (bins_push(cache, p))
            return true;
        flush_outbound(cache);
        depth_open_outbound(cache);
    }
    return bins_push(cache, p);
}
