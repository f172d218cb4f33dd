#include "process/usage.h"

#include "arenas/huge.h"
#include "slabs/orphans.h"
#include "slabs/settle.h"
#include "threads/thread.h"

static void add_heap(Usage *usage, Heap *heap) {
    heap_lock(heap);
    if (is_arena_heap(heap)) {
        const HeapCounts *counts = &heap->counts;
        usage->live_bytes += counts->live_bytes - counts->live_blocks * HEADER_SIZE;
        usage->live_blocks += counts->live_blocks;
        usage->holes += counts->holes;
        usage->dirty_bytes += counts->pages.dirty;
        usage->idle_bytes += counts->pages.idle;
        EACH_REGION (region, heap) {
            usage->mapped_bytes += span_size(region->blocks);
            usage->holes += block_is_free(region->last);
        }
    }
    heap_unlock(heap);
}

static void add_owner(Usage *usage, Owner *owner) {
    /* This counts what other threads have freed, in the slabs that they were in since last time. */
    settle_roll(owner, ROLL_FLAGGED, SIZE_MAX);
    if (!owner_lock(owner))
        return;
    size_t bytes = 0;
    size_t blocks = 0;
    for (size_t size_class = 0; owner->bin_charge > 0 && size_class < CLASS_COUNT; size_class++) {
        size_t binned =
            (size_t)(LOAD(owner->bins[size_class].top) - owner->classes[size_class].base);
        bytes += binned > 0 ? binned * class_size(size_class) : 0;
        blocks += binned;
    }
    usage->live_bytes += excess(owner->in_use, bytes);
    usage->live_blocks += excess(owner->blocks, blocks);
    usage->binned_bytes += bytes;
    owner_unlock(owner);
}

Usage usage_now(void) {
    size_t bytes = LOAD(huge_totals.bytes);
    size_t blocks = LOAD(huge_totals.blocks);
    Usage usage = {bytes, blocks, .huge_bytes = bytes, blocks, bytes, bytes};
    add_owner(&usage, orphanage());
    EACH_THREAD (thread)
        add_owner(&usage, &thread->stock.owner);
    EACH_HEAP (heap)
        add_heap(&usage, heap);
    return usage;
}
