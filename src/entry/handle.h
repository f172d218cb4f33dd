/* What an mm_heap pointer stands for. */
#pragma once

#include "core/registry.h"
#include "entry/caller.h"
#include "entry/lifecycle.h"
#include "mm.h"

/* The process heap is many heaps of the core, so its handle is a mere token. */
extern const max_align_t process_token;

/* Reports a handle that is not a heap's. Otherwise `*heap` becomes the private or fixed heap, or
 * NULL for the process heap. */
static inline bool open_handle(mm_heap *handle, Heap **heap, Caller caller) {
    started_route();
    bool is_process_heap = handle == (const void *)&process_token;
    *heap = is_process_heap ? NULL : heap_of_handle(handle);
    if (!is_process_heap && !*heap)
        report_fault(caller, FAULT_NOT_A_HEAP, handle, false);
    return is_process_heap || *heap;
}
