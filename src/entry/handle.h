/* What an mm_heap pointer stands for. */
#pragma once

#include "core/registry.h"
#include "entry/caller.h"
#include "entry/lifecycle.h"

/* The process heap is many heaps of the core, so its handle is a mere token. */
extern const max_align_t process_token;

static inline bool is_process_heap(const Heap *heap) {
    return heap == (const void *)&process_token;
}

/* Reports a handle that is neither the process heap nor a private or fixed one. */
static inline bool accepts_handle(const Heap *heap, Caller caller) {
    started_route();
    if (is_process_heap(heap) || heap_is_valid(heap))
        return true;
    report_fault(caller, FAULT_NOT_A_HEAP, heap, false);
    return false;
}
