#include "entry/calls.h"

#include <errno.h>

#include "base/copy.h"
#include "checks/checker.h"
#include "core/growth.h"
#include "entry/lifecycle.h"
#include "observers/observe.h"
#include "process/diagnose.h"
#include "process/known.h"
#include "process/resize.h"
#include "process/retention.h"

static NOINLINE void *allocate(const Request *request, Caller caller) {
    if (request->size == 0 && !caller.site->is_standard)
        return NULL;
    /* A static program calls malloc before the shim's constructor has said so. */
    if (UNLIKELY(!LOAD(break_is_ours)) && caller.site->is_standard)
        STORE(break_is_ours, true);
    void *p;
    if (started_route() == ROUTE_PLAIN) {
        p = process_allocate(request);
    } else {
        annotate_mute();
        p = observed_allocate(request, caller.return_address);
        annotate_unmute();
    }
    if (UNLIKELY(options.signal))
        dump_watch_signal_handler();
    finish_call(caller);
    return LIKELY(p) ? p : report_failure(caller, ENOMEM, request->size);
}

static NOINLINE void *allocate_plain(size_t size, Caller caller) {
    Request request = plain_request(size);
    return allocate(&request, caller);
}

void *call_malloc_slowly(size_t size, Caller caller) {
    void *p = NULL;
    if (size > LARGEST_SLOT && size <= LARGEST_BINNED && locals.largest_fast)
        p = bin_pop(&locals.bins[regular_class_for(size)]);
    return p ? p : allocate_plain(size, caller);
}

void *call_calloc_slowly(size_t size, Caller caller) {
    return allocate(&(Request){.size = size, .alignment = GRANULE, .zeroed = true}, caller);
}

void *call_aligned_slowly(size_t alignment, size_t size, Caller caller) {
    if (!is_power_of_two(alignment))
        return report_failure(caller, EINVAL, size);
    return allocate(&(Request){.size = size, .alignment = max_size(alignment, GRANULE)}, caller);
}

void call_free_slowly(void *p, Caller caller) {
    Fault fault;
    if (LIKELY(started_route() == ROUTE_PLAIN)) {
        fault = process_free(p);
    } else if (locals.largest_skipped && process_free_slot(p)) { /* no sample is a slot */
        fault = FAULT_NONE;
    } else {
        annotate_mute();
        fault = observed_free(p, caller.return_address);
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

/* A block that is resized again and again need not be looked for under the lock. */
static Found find_for_resize(const void *p) {
    size_t usable = locals.largest_fast ? known_size(p) : 0;
    return usable > 0 && block_is_live(block_of(p)) ? (Found){TIER_BLOCK, usable, NULL} : find(p);
}

static NOINLINE void *reallocate(void *p, size_t size, Caller caller) {
    Found found = find_for_resize(p);
    if (UNLIKELY(found.tier == TIER_NONE)) {
        report_fault(caller, diagnose(p), p, true);
        errno = EINVAL;
        return NULL;
    }
    if (size == 0) {
        CALL_FREE(p, caller);
        return NULL;
    }
    void *result;
    if (route == ROUTE_PLAIN) {
        result = resize_or_move(p, found, size);
    } else {
        annotate_mute();
        result = observed_reallocate(p, found, size, caller.return_address);
        annotate_unmute();
    }
    finish_call(caller);
    return LIKELY(result) ? result : report_failure(caller, ENOMEM, size);
}

static NOINLINE void *move_slot(void *p, size_t size, Place place, Caller caller) {
    size_t usable = LOAD(place.bin->slot_size);
    size_t ample = resize_with_slack(usable, size);
    void *moved = NULL;
    /* Two calls, so that the usual one need not wait for the old block's size. */
    if (UNLIKELY(ample > size))
        moved = resize_is_creeping(usable, size) ? NULL : pop_roomy_slot(ample, size);
    else if (usable <= LARGEST_SLOT || size <= LARGEST_COPIED)
        moved = pop_slot(size);
    if (!moved)
        return reallocate(p, size, caller);
    copy_payload(moved, p, min_size(usable, size));
    if (!bin_push(place, p))
        call_free_slowly(p, caller);
    return moved;
}

void *call_realloc(void *p, size_t size, Caller caller) {
    if (UNLIKELY(!(locals.largest_fast | locals.largest_skipped) || size == 0))
        return reallocate(p, size, caller);
    Place place;
    size_t usable = measure_slot(p, &place);
    if (usable == 0)
        return locals.largest_fast &&
                       resize_is_needless((Found){TIER_BLOCK, known_size(p), NULL}, size)
                   ? p
                   : reallocate(p, size, caller);
    return resize_is_needless((Found){TIER_SLOT, usable, NULL}, size)
               ? p
               : move_slot(p, size, place, caller);
}

static NOINLINE size_t measure(const void *p, Caller caller) {
    if (!p)
        return 0;
    Found found = find(p);
    if (UNLIKELY(found.tier == TIER_NONE))
        report_fault(caller, diagnose(p), p, false);
    return annotated_size(p, found.usable);
}

size_t call_measure_slowly(const void *p, Caller caller) {
    return known_size(p) ?: measure(p, caller);
}

bool call_owns(const void *p) {
    return p && find(p).tier != TIER_NONE;
}

size_t call_trim(Caller caller) {
    started_route();
    size_t released = retention_trim();
    finish_call(caller);
    return released;
}
