#include "entry/private_heap.h"

#include <errno.h>
#include <string.h>

#include "base/copy.h"
#include "core/registry.h"
#include "process/survey.h"
#include "process/trim.h"

/* A fixed heap needs no destroy, so marks in its buffer would outlive it. */
static bool is_annotated(const Heap *heap) {
    return options.under_valgrind && !(heap->flags & HEAP_FIXED);
}

/* A fixed heap makes no system call, not even on behalf of others. */
static void finish(const Heap *heap, Caller caller) {
    if (!(heap->flags & HEAP_FIXED) || late_fault.fault != FAULT_NONE)
        finish_call(caller);
}

static Allocation place(Heap *heap, const Request *request) {
    heap_lock(heap);
    Allocation allocation = heap_allocate(heap, request, ROLE_LIVE);
    heap_unlock(heap);
    return allocation;
}

void *private_allocate(Heap *heap, Request request, Caller caller) {
    if (request.size == 0)
        return NULL;
    request.zeroed |= (heap->flags & HEAP_ZERO_FILL) != 0;
    Allocation allocation = place(heap, &request);
    if (!allocation.block && !(heap->flags & HEAP_FIXED) && request.size <= LARGEST_BLOCK &&
        trim_to_make_room(request.size))
        allocation = place(heap, &request);
    finish(heap, caller);
    if (!allocation.block)
        return report_failure(caller, ENOMEM, request.size);
    heap_finish(&allocation, &request);
    if (is_annotated(heap))
        annotate_allocated(block_payload(allocation.block), request.size, request.zeroed);
    return block_payload(allocation.block);
}

static Fault judge(Heap *heap, const void *p) {
    Fault fault = heap_judge(heap, p);
    return fault == FAULT_FOREIGN ? FAULT_OTHER_HEAP : fault;
}

static bool try_free(Heap *heap, void *p, Caller caller) {
    heap_lock(heap);
    Fault fault = judge(heap, p);
    if (fault == FAULT_NONE && is_annotated(heap))
        annotate_freed(p);
    if (fault == FAULT_NONE)
        fault = heap_free(heap, block_of(p));
    heap_unlock(heap);
    if (fault != FAULT_NONE)
        report_fault(caller, fault, p, true);
    finish(heap, caller);
    return fault == FAULT_NONE;
}

void private_free(Heap *heap, void *p, Caller caller) {
    try_free(heap, p, caller);
}

/* Needs the lock. `kept` is the part of the block that the program may have written. */
static bool resize(Heap *heap, char *p, size_t kept, size_t size) {
    if (!heap_resize(heap, block_of(p), size))
        return false;
    if (is_annotated(heap))
        annotate_resized(p, kept, size);
    /* Also after shrinking: what lies past the new size must be zero if the block grows again. */
    kept = min_size(kept, size);
    if (heap->flags & HEAP_ZERO_FILL)
        memset(p + kept, 0, block_usable(block_of(p)) - kept);
    return true;
}

void *private_realloc(Heap *heap, void *p, size_t size, Caller caller) {
    if (!p)
        return private_allocate(heap, plain_request(size), caller);
    if (size == 0) {
        if (!try_free(heap, p, caller))
            errno = EINVAL;
        return NULL;
    }
    heap_lock(heap);
    Fault fault = judge(heap, p);
    size_t kept = fault == FAULT_NONE ? annotated_size(p, block_usable(block_of(p))) : 0;
    bool stayed = fault == FAULT_NONE && resize(heap, p, kept, size);
    heap_unlock(heap);
    if (fault != FAULT_NONE) {
        report_fault(caller, fault, p, true);
        errno = EINVAL;
        return NULL;
    }
    finish(heap, caller);
    void *result = stayed ? p : private_allocate(heap, plain_request(size), caller);
    if (result && !stayed) {
        copy_payload(result, p, min_size(kept, size));
        try_free(heap, p, caller);
    }
    return result;
}

size_t private_usable_size(Heap *heap, const void *p, Caller caller) {
    if (!p)
        return 0;
    heap_lock(heap);
    Fault fault = judge(heap, p);
    size_t usable = fault == FAULT_NONE ? block_usable(block_of(p)) : 0;
    heap_unlock(heap);
    if (fault != FAULT_NONE)
        report_fault(caller, fault, p, false);
    return annotated_size(p, usable);
}

bool private_owns(Heap *heap, const void *p) {
    heap_lock(heap);
    bool owns = heap_has_live_block(heap, p);
    heap_unlock(heap);
    return owns;
}

static int annotate_as_freed(Span block, bool is_used, void *unused) {
    (void)unused;
    if (is_used)
        annotate_freed(block.start);
    return 0;
}

void private_destroy(Heap *heap) {
    if (is_annotated(heap))
        survey_blocks(heap, annotate_as_freed, NULL);
    heap_destroy(heap);
}
