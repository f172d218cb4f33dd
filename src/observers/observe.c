#include "observers/observe.h"

#include <string.h>

#include "base/copy.h"
#include "checks/checker.h"
#include "memory/kernel.h"
#include "observers/dump.h"
#include "observers/failing.h"
#include "observers/sampler.h"
#include "observers/tally.h"
#include "observers/tracker.h"
#include "options/paths.h"
#include "process/diagnose.h"
#include "process/resize.h"
#include "traces/own_work.h"

#define JUNK_IN_NEW 0xAA
#define JUNK_IN_FREED 0xDD

static ALWAYS_INLINE bool is_profiling(void) {
    return profile_path.pattern || recording_path.pattern || LOAD(options.is_attached);
}

static ALWAYS_INLINE bool needs_sizes(void) {
    return tally_is_kept() || options.fill != FILL_NONE || options.under_valgrind;
}

AT_START Diversion observe_diversion(void) {
    if (needs_sizes() || options_trace_every_block())
        return DIVERT_BOTH;
    /* A sampled block never has a class, so frees into the cache need no watching. */
    return is_profiling() || options.check || options.fail_at ? DIVERT_MALLOC : DIVERT_NOTHING;
}

bool observe_only_samples(void) {
    return observe_diversion() == DIVERT_MALLOC && !options.fail_at;
}

static void allow_skipping(void) {
    size_t largest =
        is_profiling() ? min_size(excess(sampler_interval(), 1), LARGEST_SLOT) : LARGEST_SLOT;
    locals.largest_skipped = locals.thread && observe_only_samples() ? largest : 0;
    if (!is_profiling())
        locals.to_skip.bytes = LONGEST_COUNTDOWN;
    if (!options.check)
        locals.to_skip.calls = LONGEST_COUNTDOWN;
}

static size_t weigh(size_t size) {
    return is_profiling() ? sampler_weigh(max_size(size, 1)) : 0;
}

static void fill_new(char *p, size_t from, size_t usable) {
    if (options.fill != FILL_NONE && from < usable)
        memset(p + from, options.fill == FILL_JUNK ? JUNK_IN_NEW : 0, usable - from);
}

/* A mapped block is about to be unmapped. */
static void fill_freed(char *p, size_t from, Found found) {
    if (options.fill == FILL_JUNK && found.tier != TIER_MAPPED && from < found.usable)
        memset(p + from, JUNK_IN_FREED, found.usable - from);
}

static void *place(Request request, const Found *old, size_t weight, Trace *trace) {
    size_t replaced = old ? old->usable : 0;
    if (request.size > max_size(options.limit, replaced))
        return NULL;
    request.zeroed |= options.fill == FILL_ZERO;
    void *p = checked_allocate(&request, old, weight > 0, trace);
    if (!p || !needs_sizes())
        return p;
    size_t usable = checked_find(p).usable;
    if (tally_is_kept() && !tally_exchange(replaced, usable)) {
        checked_free(p, trace);
        return NULL;
    }
    fill_new(p, request.zeroed ? request.size : 0, usable);
    annotate_allocated(p, request.size, request.zeroed);
    return p;
}

static void *record(void *p, size_t size, size_t weight, Trace *trace) {
    if (p && weight) {
        sampler_note_depth(trace_origin(trace)->depth);
        tracker_add(p, size, weight, trace_origin(trace));
    }
    allow_skipping();
    if (!tally_is_kept())
        return p;
    if (p)
        tally_allocation(checked_find(p).usable);
    else
        ATOMIC_ADD(tally.failures, 1);
    if (options.at_peak)
        dump_if_at_peak(LOAD(tally.live));
    return p;
}

static void *allocate_own(const Request *request) {
    void *p = process_allocate_block(request);
    annotate_allocated(p, request->size, request->zeroed);
    return p;
}

void *observed_allocate(const Request *request, Trace trace) {
    if (in_own_work())
        return allocate_own(request);
    size_t weight = weigh(request->size);
    void *p = failing_is_due(&trace) ? NULL : place(*request, NULL, weight, &trace);
    return record(p, request->size, weight, &trace);
}

Fault observed_free(void *p, Trace trace) {
    Found found = {.tier = TIER_NONE};
    if (needs_sizes()) {
        found = checked_find(p);
        if (found.tier == TIER_NONE)
            return diagnose(p);
        fill_freed(p, 0, found);
        annotate_freed(p);
    }
    tracker_remove(p);
    Fault fault = checked_free(p, &trace);
    if (fault == FAULT_NONE && tally_is_kept() && !in_own_work())
        tally_free(found.usable);
    if (!in_own_work())
        allow_skipping();
    return fault;
}

static void *resize(char *p, Found found, size_t size, Trace *trace) {
    /* The new size is known only afterwards, so reserve the most that it can be under a limit. */
    size_t most = found.tier == TIER_MAPPED ? round_up(size, page_size) : block_size_for(size);
    size_t reserved = size > found.usable ? most : found.usable;
    if (tally_is_kept() && !tally_exchange(found.usable, reserved))
        return NULL;
    size_t old_size = annotated_size(p, found.usable);
    fill_freed(p, size, found);
    if (size < old_size)
        annotate_resized(p, old_size, size);
    char *resized = checked_resize_in_place(p, found, size, trace);
    size_t usable = resized ? checked_find(resized).usable : found.usable;
    if (tally_is_kept())
        tally_exchange(reserved, usable);
    if (!resized)
        return NULL;
    if (size >= old_size)
        annotate_resized(p, old_size, size);
    fill_new(resized, min_size(old_size, size), usable);
    return resized;
}

static void *move(char *p, Found found, size_t size, size_t weight, Trace *trace) {
    Request request = plain_request(size);
    void *moved = in_own_work() ? allocate_own(&request) : place(request, &found, weight, trace);
    if (!moved)
        return NULL;
    copy_payload(moved, p, min_size(annotated_size(p, found.usable), size));
    fill_freed(p, 0, found);
    annotate_freed(p);
    Fault fault = checked_free(p, trace);
    if (fault != FAULT_NONE)
        fault_defer(fault, p);
    return moved;
}

/* To the observers, a realloc is a free and an allocation. */
void *observed_reallocate(void *p, Found found, size_t size, Trace trace) {
    if (in_own_work()) {
        tracker_remove(p);
        return move(p, found, size, 0, &trace);
    }
    if (failing_is_due(&trace) || size > PTRDIFF_MAX)
        return record(NULL, size, 0, &trace);
    size_t weight = weigh(size);
    Record before = tracker_remove(p);
    void *result = weight && found.has_class ? NULL : resize(p, found, size, &trace);
    if (!result)
        result = move(p, found, size, weight, &trace);
    if (!result && size <= found.usable) {
        fill_new(p, size, found.usable);
        result = p;
        weight = found.has_class ? 0 : weight;
    }
    if (!result)
        tracker_restore(&before);
    else if (tally_is_kept())
        ATOMIC_ADD(tally.frees, 1);
    return record(result, size, weight, &trace);
}
