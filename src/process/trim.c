#include "process/trim.h"

#include "core/reserving.h"
#include "core/shrinking.h"
#include "process/reclaim.h"
#include "process/retention.h"
#include "threads/taking.h"

/* Busy threads may make work for a sweep as fast as it is done. */
#define MOST_SWEEPS_FOR_ROOM 4096

/* Most may be destroyed ones. */
#define EACH_HEAP_WITH_MEMORY(heap)                                                                \
    EACH_HEAP (heap)                                                                               \
        if (LOAD((heap)->regions))

COLD size_t trim_all(bool uses_barrier) {
    (uses_barrier ? caches_take_all : caches_close)();
    reclaim_all_slabs();
    reclaim_spares(SIZE_MAX);
    reclaim_parked(registry_newest(), SIZE_MAX);
    size_t released = 0;
    /* Cutting a heap's end touches the huge page there, which the second pass finds. */
    for (int pass = 0; pass < 2; pass++) {
        size_t before = ATOMIC_ADD(ledger.now, 1);
        for (Release release; reclaim_pages(ALL_QUEUES, before, PAGE_CLEAN, &release);)
            released += release.bytes;
    }
    EACH_HEAP_WITH_MEMORY(heap) {
        heap_lock(heap);
        heap_split_again(heap);
        released += shrink_fully(heap);
        heap_unlock(heap);
    }
    retention_forget();
    return released;
}

/* The most address space that the heaps could give up. */
static size_t unused_address_space(void) {
    size_t mapped = 0;
    EACH_HEAP_WITH_MEMORY(heap) {
        heap_lock(heap);
        EACH_REGION (region, heap)
            mapped += span_size(region->blocks) + span_size(region->tables);
        heap_unlock(heap);
    }
    return mapped;
}

COLD bool trim_to_make_room(size_t size) {
    size_t missing = size > ledger_used_by_any() ? excess(size, unused_address_space()) : 0;
    if (missing > 0 && !kernel_could_map(missing))
        return false;
    caches_close();
    reclaim_slabs(0, MOST_SWEEPS_FOR_ROOM);
    reclaim_spares(SIZE_MAX);
    reclaim_parked(registry_newest(), SIZE_MAX);
    chunks_shorten();
    EACH_HEAP_WITH_MEMORY(heap) {
        heap_lock(heap);
        shrink_ends(heap);
        heap_unlock(heap);
    }
    return true;
}
