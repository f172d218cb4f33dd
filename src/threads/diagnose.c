#include "threads/diagnose.h"

#include "core/registry.h"
#include "threads/huge.h"
#include "threads/shelves.h"

static bool diagnose_slot(const void *p, Fault *fault) {
    Window *window = window_find(p);
    bool held;
    SlabOwner *owner = window ? shelves_lock_owner(slab_at(window, p), &held) : NULL;
    if (!owner)
        return false;
    SlabView view;
    slab_view(slab_at(window, p), &view);
    lock_release(&owner->lock, held);
    size_t granule = granule_index(p) % FRAME_GRANULES;
    size_t start = excess(bitmap_end(view.live, NULL, 0, granule), 1);
    bool is_inside = start > 0 && start + slab_view_size(&view, start) / GRANULE > granule;
    *fault = is_inside || granule == 0 ? FAULT_INTERIOR : FAULT_FREED;
    return true;
}

typedef struct Inquiry {
    const void *p;
    Fault fault;
} Inquiry;

static void ask_heap(Heap *heap, void *context) {
    Inquiry *inquiry = context;
    bool held = heap_lock(heap);
    Fault fault = heap_judge(heap, inquiry->p);
    bool is_inside = heap_region_of(heap, inquiry->p) != NULL;
    heap_unlock(heap, held);
    if (heap->id == PRIVATE_HEAP_ID)
        fault = is_inside ? FAULT_OTHER_HEAP : FAULT_FOREIGN;
    /* A block that is live again by now was free when it was looked up. */
    if (is_inside || inquiry->fault == FAULT_FOREIGN)
        inquiry->fault = fault == FAULT_NONE ? FAULT_FREED : fault;
}

COLD Fault diagnose(const void *p) {
    Inquiry inquiry = {p, FAULT_FOREIGN};
    if (!is_aligned(p, GRANULE))
        return FAULT_MISALIGNED;
    if (diagnose_slot(p, &inquiry.fault))
        return inquiry.fault;
    if (span_contains(huge_from(p), p))
        return FAULT_INTERIOR;
    registry_each(ask_heap, &inquiry);
    return inquiry.fault == FAULT_FOREIGN && huge_was_freed(p) ? FAULT_FREED : inquiry.fault;
}
