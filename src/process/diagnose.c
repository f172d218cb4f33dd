#include "process/diagnose.h"

#include "core/inspect.h"
#include "page_heap/mapped.h"
#include "slabs/view.h"

static bool is_inside_mapped_block(const char *p) {
    Span block = mapped_from(NULL);
    while (block.start && block.end <= p)
        block = mapped_from(block.end);
    return span_contains(block, p);
}

static Fault ask_heap(Heap *heap, const void *p) {
    heap_lock(heap);
    Fault fault = heap_judge(heap, p);
    bool is_inside = heap_region_of(heap, p) != NULL;
    if (!is_arena_heap(heap))
        fault = is_inside ? FAULT_OTHER_HEAP : FAULT_FOREIGN;
    heap_unlock(heap);
    /* A block that seems live waits in a bin, or was free when it was looked up. */
    return fault == FAULT_NONE ? FAULT_FREED : fault;
}

COLD Fault diagnose(const void *p) {
    if (!is_aligned(p, GRANULE))
        return FAULT_MISALIGNED;
    if (view_is_interior(p) || is_inside_mapped_block(p))
        return FAULT_INTERIOR;
    /* One heap may have given the address back, and another have it now. */
    Fault fault = mapped_was_freed(p) ? FAULT_FREED : FAULT_FOREIGN;
    EACH_HEAP (heap) {
        Fault answer = ask_heap(heap, p);
        if (answer != FAULT_FOREIGN && (fault == FAULT_FOREIGN || fault == FAULT_FREED))
            fault = answer;
    }
    return fault;
}
