#include "entry/private_heap.h"

#include <errno.h>
#include <string.h>

#include "base/copy.h"
#include "checks/checker.h"
#include "checks/private.h"
#include "core/parking.h"
#include "observers/failing.h"
#include "process/trim.h"

static bool is_checked(const Heap *heap) {
    return heap->flags & HEAP_CHECKED;
}

/* A fixed heap needs no destroy, so marks in its buffer would outlive it. */
static bool is_annotated(const Heap *heap) {
    return options.under_valgrind && !(heap->flags & (HEAP_FIXED | HEAP_CHECKED));
}

/* A fixed heap makes no system call, not even on behalf of others. */
static void finish(const Heap *heap, Caller caller) {
    if (!(heap->flags & HEAP_FIXED) || late_fault.fault != FAULT_NONE)
        finish_call(caller);
}

static bool is_to_fail(const Heap *heap, Trace *trace) {
    return !(heap->flags & HEAP_FIXED) && failing_is_due(trace);
}

Heap *private_create(unsigned flags, Caller caller) {
    Trace trace = trace_of(caller);
    /* These have to see every call. */
    if (options.under_valgrind || options.fail_at > 0 || options_check_every_block())
        flags &= ~(unsigned)HEAP_PARKS;
    return failing_is_due(&trace)        ? NULL
           : options_check_every_block() ? checked_heap_create(flags, &trace)
                                         : heap_create(flags, FIRST_PRIVATE_ID);
}

static Allocation place(Heap *heap, const Request *request) {
    heap_lock(heap);
    Allocation allocation =
        heap->parking ? parking_allocate(heap, request) : heap_allocate(heap, request, ROLE_LIVE);
    heap_unlock(heap);
    return allocation;
}

/* `old` is the block that it replaces in a realloc, if any. */
static void *allocate(Heap *heap, Request request, const Found *old, Trace *trace) {
    request.zeroed |= (heap->flags & HEAP_ZERO_FILL) != 0;
    if (is_checked(heap))
        return checked_heap_allocate(heap, &request, old, trace);
    Allocation allocation = place(heap, &request);
    if (!allocation.block && !(heap->flags & HEAP_FIXED) && request.size <= LARGEST_BLOCK &&
        trim_to_make_room(request.size))
        allocation = place(heap, &request);
    if (!allocation.block)
        return NULL;
    heap_finish(&allocation, &request);
    if (is_annotated(heap))
        annotate_allocated(block_payload(allocation.block), request.size, request.zeroed);
    return block_payload(allocation.block);
}

void *private_allocate(Heap *heap, Request request, Caller caller) {
    if (request.size == 0)
        return NULL;
    Trace trace = trace_of(caller);
    void *p = is_to_fail(heap, &trace) ? NULL : allocate(heap, request, NULL, &trace);
    finish(heap, caller);
    return p ?: report_failure(caller, ENOMEM, request.size);
}

static Fault judge(Heap *heap, const void *p) {
    Fault fault = heap_judge(heap, p);
    return fault == FAULT_FOREIGN ? FAULT_OTHER_HEAP : fault;
}

static Fault release(Heap *heap, void *p) {
    heap_lock(heap);
    Fault fault = judge(heap, p);
    if (fault == FAULT_NONE && is_annotated(heap))
        annotate_freed(p);
    if (fault == FAULT_NONE)
        fault = (heap->parking ? parking_free : heap_free)(heap, block_of(p));
    heap_unlock(heap);
    return fault;
}

bool private_free(Heap *heap, void *p, Caller caller) {
    Trace trace = trace_of(caller);
    Fault fault = is_checked(heap) ? checked_heap_free(heap, p, &trace) : release(heap, p);
    if (fault != FAULT_NONE)
        report_fault(caller, fault, p, true);
    finish(heap, caller);
    return fault == FAULT_NONE;
}

/* The part of the block that the program may have written. 0, and a report, if it is not live. */
static size_t measure(Heap *heap, const void *p, Caller caller, bool while_freeing) {
    Fault fault = FAULT_OTHER_HEAP;
    size_t usable;
    if (is_checked(heap)) {
        usable = checked_heap_size_of(heap, p);
    } else {
        heap_lock(heap);
        fault = judge(heap, p);
        usable = fault == FAULT_NONE ? block_usable(block_of(p)) : 0;
        heap_unlock(heap);
    }
    if (usable == 0)
        report_fault(caller, fault, p, while_freeing);
    return annotated_size(p, usable);
}

/* Returns the new usable size, or 0. Another thread may have freed the block since it was judged.
 */
static size_t resize_block(Heap *heap, char *p, size_t size) {
    heap_lock(heap);
    bool is_resized = heap_region_of(heap, p) && block_is_live(block_of(p)) &&
                      heap_resize(heap, block_of(p), size);
    size_t usable = is_resized ? block_usable(block_of(p)) : 0;
    heap_unlock(heap);
    return usable;
}

static bool resize(Heap *heap, char *p, Found found, size_t size, Trace *trace) {
    if (size < found.usable && is_annotated(heap))
        annotate_resized(p, found.usable, size);
    size_t usable = !is_checked(heap)                                ? resize_block(heap, p, size)
                    : checked_resize_in_place(p, found, size, trace) ? size
                                                                     : 0;
    if (usable > 0 && size >= found.usable && is_annotated(heap))
        annotate_resized(p, found.usable, size);
    /* Also after shrinking: what lies past the new size must be zero if the block grows again. */
    size_t kept = min_size(found.usable, size);
    if (usable > 0 && (heap->flags & HEAP_ZERO_FILL)) {
        annotate_mute();
        memset(p + kept, 0, usable - kept);
        annotate_unmute();
    }
    return usable > 0;
}

static void *resize_or_move(Heap *heap, void *p, Found found, size_t size, Caller caller) {
    Trace trace = trace_of(caller);
    if (is_to_fail(heap, &trace))
        return NULL;
    if (resize(heap, p, found, size, &trace))
        return p;
    void *moved = allocate(heap, plain_request(size), &found, &trace);
    /* That has merged any parked block that was in the way. */
    if (!moved)
        return heap->parking && resize(heap, p, found, size, &trace) ? p : NULL;
    copy_payload(moved, p, min_size(found.usable, size));
    private_free(heap, p, caller);
    return moved;
}

void *private_realloc(Heap *heap, void *p, size_t size, Caller caller) {
    if (!p)
        return private_allocate(heap, plain_request(size), caller);
    if (size == 0) {
        if (!private_free(heap, p, caller))
            errno = EINVAL;
        return NULL;
    }
    Found found = {TIER_BLOCK, false, measure(heap, p, caller, true)};
    if (found.usable == 0) {
        errno = EINVAL;
        return NULL;
    }
    void *result = resize_or_move(heap, p, found, size, caller);
    finish(heap, caller);
    return result ?: report_failure(caller, ENOMEM, size);
}

size_t private_usable_size(Heap *heap, const void *p, Caller caller) {
    return p ? measure(heap, p, caller, false) : 0;
}

bool private_owns(Heap *heap, const void *p) {
    if (is_checked(heap))
        return checked_heap_size_of(heap, p) > 0;
    heap_lock(heap);
    bool owns = heap_has_live_block(heap, p);
    heap_unlock(heap);
    return owns;
}

int private_walk(Heap *heap, BlockVisitor visit, void *context) {
    return (is_checked(heap) ? checked_heap_walk : survey_blocks)(heap, visit, context);
}

static int annotate_as_freed(Span block, bool is_used, void *unused) {
    (void)unused;
    if (is_used)
        annotate_freed(block.start);
    return 0;
}

void private_destroy(Heap *heap, Caller caller) {
    if (heap->flags & HEAP_FIXED)
        return;
    Trace trace = trace_of(caller);
    if (is_annotated(heap))
        survey_blocks(heap, annotate_as_freed, NULL);
    if (is_checked(heap))
        checked_heap_destroy(heap, &trace);
    else
        heap_destroy(heap);
    finish_call(caller);
}
