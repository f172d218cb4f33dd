#include "process/diagnose.h"

#include "arenas/huge.h"
#include "core/inspect.h"
#include "slabs/remote.h"

static bool is_inside_slot(const char *p) {
    Window *window = window_find(p);
    const Slab *slab = window ? slab_at(window, p) : NULL;
    size_t reach = slab ? min_size(LARGEST_SLOT, (uintptr_t)p % STRETCH_SIZE) : 0;
    for (size_t back = GRANULE; back <= reach; back += GRANULE)
        if (slab_at(window, p - back) == slab && remote_live_size(window, slab, p - back) > back)
            return true;
    return false;
}

static Fault ask_heap(Heap *heap, const void *p) {
    heap_lock(heap);
    Fault fault = heap_judge(heap, p);
    bool is_inside = heap_region_of(heap, p) != NULL;
    if (!is_arena_heap(heap))
        fault = is_inside ? FAULT_OTHER_HEAP : FAULT_FOREIGN;
    heap_unlock(heap);
    /* A block that is live again by now was free when it was looked up. */
    return fault == FAULT_NONE ? FAULT_FREED : fault;
}

COLD Fault diagnose(const void *p) {
    if (!is_aligned(p, GRANULE))
        return FAULT_MISALIGNED;
    if (is_inside_slot(p) || span_contains(huge_from(p), p))
        return FAULT_INTERIOR;
    /* One heap may have given the address back, and another have it now. */
    Fault fault = huge_was_freed(p) ? FAULT_FREED : FAULT_FOREIGN;
    EACH_HEAP (heap) {
        Fault answer = ask_heap(heap, p);
        if (answer != FAULT_FOREIGN && (fault == FAULT_FOREIGN || fault == FAULT_FREED))
            fault = answer;
    }
    return fault;
}
