/* The general path, which serves any call. */
#include "entry/calls.h"

#include <errno.h>

#include "checks/checker.h"
#include "core/growth.h"
#include "entry/foreign.h"
#include "entry/lifecycle.h"
#include "observers/observe.h"
#include "page_heap/mapped.h"
#include "process/diagnose.h"
#include "process/resize.h"
#include "process/trim.h"
#include "traces/own_work.h"

#define SMALL_TRIM (2 * HUGE_PAGE_SIZE) /* one new slab may bring a whole huge page */
#define SMALL_TRIMS_HEEDED 8

ForeignAllocator foreign;

/* A signal handler may call exit in the middle of a call, and a program with one thread expects
 * that to work. So such calls keep off the heaps. */
static ALWAYS_INLINE bool has_interrupted_a_call(void) {
    return UNLIKELY(locks_held > 0) && !in_own_work();
}

void *call_allocate(const Request *request, Caller caller) {
    if (!IS_REQUEST(request->size, caller))
        return NULL;
    /* A static program calls malloc before the shim's constructor has said so. */
    if (UNLIKELY(!LOAD(break_is_ours)) && caller.site->is_standard)
        STORE(break_is_ours, true);
    if (has_interrupted_a_call())
        return mapped_allocate(request);
    void *p;
    if (started_route() == ROUTE_PLAIN) {
        p = process_allocate(request);
    } else {
        annotate_mute();
        p = observed_allocate(request, trace_of(caller));
        annotate_unmute();
    }
    if (UNLIKELY(options.signal))
        dump_watch_signal_handler();
    finish_call(caller);
    return LIKELY(p) ? p : report_failure(caller, ENOMEM, request->size);
}

static void *allocate_plain(size_t size, Caller caller) {
    Request request = plain_request(size);
    return call_allocate(&request, caller);
}

static bool is_foreign(const void *p) {
    return UNLIKELY(foreign_is_possible(p)) && !call_owns(p);
}

void call_free(void *p, Caller caller) {
    if (has_interrupted_a_call())
        return;
    if (is_foreign(p)) {
        foreign.release(p, 0);
        return;
    }
    Fault fault;
    /* No sample is a slot. */
    if (LIKELY(started_route() == ROUTE_PLAIN) ||
        (locals.largest_skipped && slot_size_if_live(p))) {
        fault = process_free(p);
    } else {
        annotate_mute();
        fault = observed_free(p, trace_of(caller));
        annotate_unmute();
    }
    if (UNLIKELY(fault != FAULT_NONE))
        report_fault(caller, fault, p, true);
    finish_call(caller);
}

static Found find(const void *p) {
    Found found = started_route() == ROUTE_PLAIN ? process_find(p) : checked_find(p);
    if (UNLIKELY(LOAD(dump_is_due)))
        dump_serve_signal();
    return found;
}

/* The old block stays, and its size is known only if it can be read with no lock. */
static COLD void *copy_off_the_heaps(const void *p, size_t size, Caller caller) {
    size_t usable = slot_size_if_live(p) ?: mapped_size(p);
    if (usable == 0 && !frame_is_slab(frame_at(p)) && block_is_live(block_of(p)))
        usable = block_usable(block_of(p));
    void *moved = usable > 0 ? allocate_plain(size, caller) : report_failure(caller, ENOMEM, size);
    return moved ? memcpy(moved, p, min_size(usable, size)) : NULL;
}

static COLD void *move_foreign(void *p, size_t size, Caller caller) {
    void *moved = size > 0 ? allocate_plain(size, caller) : NULL;
    if (moved)
        memcpy(moved, p, min_size(foreign.measure(p, 0), size));
    if (moved || size == 0)
        foreign.release(p, 0);
    return moved;
}

void *call_resize(void *p, size_t size, Caller caller) {
    if (has_interrupted_a_call())
        return size > 0 ? copy_off_the_heaps(p, size, caller) : NULL;
    if (is_foreign(p))
        return move_foreign(p, size, caller);
    Found found = find(p);
    if (UNLIKELY(found.tier == TIER_NONE || large_is_damaged(p))) {
        report_fault(caller, diagnose(p), p, true);
        errno = EINVAL;
        return NULL;
    }
    if (size == 0) {
        CALL_FREE(p, caller);
        return NULL;
    }
    void *result;
    if (LOAD(route) == ROUTE_PLAIN) {
        result = resize_or_move(p, found, size);
    } else {
        annotate_mute();
        result = observed_reallocate(p, found, size, trace_of(caller));
        annotate_unmute();
    }
    finish_call(caller);
    return LIKELY(result) ? result : report_failure(caller, ENOMEM, size);
}

size_t call_measure_slowly(const void *p, Caller caller) {
    if (!p)
        return 0;
    Found found = find(p);
    if (LIKELY(found.tier != TIER_NONE))
        return annotated_size(p, found.usable);
    if (foreign_is_possible(p))
        return foreign.measure(p, 0);
    report_fault(caller, diagnose(p), p, false);
    return 0;
}

size_t call_promise_size(size_t size, size_t alignment) {
    started_route();
    /* The checks end a block where its request ends. */
    return options.check || options.under_valgrind ? size : process_promise_size(size, alignment);
}

bool call_owns(const void *p) {
    return p && find(p).tier != TIER_NONE;
}

/* A program that trims after each small job would only fault the same few pages in again. */
size_t call_malloc_trim(Caller caller) {
    static size_t small_in_a_row;
    size_t small = ledger_retained() < SMALL_TRIM ? LOAD(small_in_a_row) + 1 : 0;
    STORE(small_in_a_row, small);
    return small > SMALL_TRIMS_HEEDED ? 0 : call_trim(caller);
}

size_t call_trim(Caller caller) {
    started_route();
    if (has_interrupted_a_call())
        return 0;
    size_t released = trim_all(true);
    finish_call(caller);
    return released;
}
