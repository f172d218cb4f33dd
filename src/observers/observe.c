#include "observers/observe.h"

#include <errno.h>
#include <string.h>

#include "memory/kernel.h"
#include "observers/dump.h"
#include "observers/own_work.h"
#include "observers/sampler.h"
#include "observers/tally.h"
#include "observers/tracker.h"
#include "process/diagnose.h"
#include "process/resize.h"

#define JUNK_IN_NEW 0xAA
#define JUNK_IN_FREED 0xDD

static size_t calls_so_far;

static bool is_tracking(void) {
    return options.leaks || profile_path.pattern;
}

static ALWAYS_INLINE bool needs_sizes(void) {
    return tally_is_kept() || options.fill != FILL_NONE || options.under_valgrind;
}

AT_START Diversion observe_diversion(void) {
    if (needs_sizes() || options.leaks)
        return DIVERT_BOTH;
    /* A sampled block is never a slot, so frees of slots need no watching. */
    return profile_path.pattern || options.fail_at ? DIVERT_MALLOC : DIVERT_NOTHING;
}

static bool is_due_to_fail(void) {
    if (options.fail_at == 0)
        return false;
    size_t number = ATOMIC_ADD(calls_so_far, 1);
    return number == options.fail_at || (options.fail_later_too && number > options.fail_at);
}

static size_t weigh(size_t size) {
    return profile_path.pattern ? sampler_weigh(max_size(size, 1)) : 0;
}

static void fill_new(char *p, size_t from, size_t usable) {
    if (options.fill != FILL_NONE && from < usable)
        memset(p + from, options.fill == FILL_JUNK ? JUNK_IN_NEW : 0, usable - from);
}

/* A huge block is about to be unmapped. */
static void fill_freed(char *p, size_t from, Found found) {
    if (options.fill == FILL_JUNK && found.tier != TIER_HUGE && from < found.usable)
        memset(p + from, JUNK_IN_FREED, found.usable - from);
}

/* Allocates a block that takes the place of `replaced` live bytes. */
static void *place(Request request, size_t weight, size_t replaced) {
    if (request.size > max_size(options.limit, replaced))
        return NULL;
    request.zeroed |= options.fill == FILL_ZERO;
    void *p = weight ? process_allocate_block(&request) : process_allocate(&request);
    if (!p || !needs_sizes())
        return p;
    size_t usable = process_find(p).usable;
    if (tally_is_kept() && !tally_exchange(replaced, usable)) {
        process_free(p);
        return NULL;
    }
    fill_new(p, request.zeroed ? request.size : 0, usable);
    annotate_allocated(p, request.size, request.zeroed);
    return p;
}

static NOINLINE void track(const void *p, size_t size, size_t weight, const void *caller) {
    int saved_errno = errno;
    Stack stack;
    own_work_begin();
    stack_capture(&stack, caller);
    own_work_end();
    if (weight)
        sampler_note_depth(stack.depth);
    tracker_add(p, size, weight, &stack);
    errno = saved_errno;
}

static void *record(void *p, size_t size, size_t weight, const void *caller) {
    if (p && (weight || options.leaks))
        track(p, size, weight, caller);
    if (!tally_is_kept())
        return p;
    if (p)
        tally_allocation(process_find(p).usable);
    else
        ATOMIC_ADD(tally.failures, 1);
    if (options.at_peak)
        dump_if_at_peak(LOAD(tally.live));
    return p;
}

void *observed_allocate(const Request *request, const void *caller) {
    if (in_own_work()) {
        /* A signal handler may have interrupted the fast path. */
        void *p = process_allocate_block(request);
        annotate_allocated(p, request->size, request->zeroed);
        return p;
    }
    size_t weight = weigh(request->size);
    void *p = is_due_to_fail() ? NULL : place(*request, weight, 0);
    return record(p, request->size, weight, caller);
}

Fault observed_free(void *p) {
    Found found = {TIER_NONE, 0, NULL};
    if (needs_sizes()) {
        found = process_find(p);
        if (found.tier == TIER_NONE)
            return diagnose(p);
        fill_freed(p, 0, found);
        annotate_freed(p);
    }
    if (is_tracking())
        tracker_remove(p);
    Fault fault = process_free(p);
    if (fault == FAULT_NONE && tally_is_kept() && !in_own_work())
        tally_free(found.usable);
    return fault;
}

static void *resize(char *p, Found found, size_t size) {
    /* The new size is known only afterwards, so reserve the most that it can be under a limit. */
    size_t most = found.tier == TIER_HUGE ? round_up(size, page_size) : block_size_for(size);
    size_t reserved = size > found.usable ? most : found.usable;
    if (tally_is_kept() && !tally_exchange(found.usable, reserved))
        return NULL;
    size_t old_size = annotated_size(p, found.usable);
    fill_freed(p, size, found);
    char *resized = resize_in_place(p, found, size);
    size_t usable = resized ? process_find(resized).usable : found.usable;
    if (tally_is_kept())
        tally_exchange(reserved, usable);
    if (!resized)
        return NULL;
    annotate_resized(p, old_size, size);
    fill_new(resized, min_size(old_size, size), usable);
    return resized;
}

static void *move(char *p, Found found, size_t size, size_t weight) {
    size_t ample = resize_with_slack(found.usable, size);
    void *moved = place(plain_request(ample), weight, found.usable);
    if (!moved && ample > size)
        moved = place(plain_request(size), weight, found.usable);
    if (!moved)
        return NULL;
    memcpy(moved, p, min_size(annotated_size(p, found.usable), size));
    fill_freed(p, 0, found);
    annotate_freed(p);
    Fault fault = process_free(p);
    if (fault != FAULT_NONE)
        fault_defer(fault, p);
    return moved;
}

/* To the observers, a realloc is a free and an allocation. */
void *observed_reallocate(void *p, Found found, size_t size, const void *caller) {
    if (in_own_work() && !options.under_valgrind)
        return resize_or_move(p, found, size);
    if (is_due_to_fail() || size > PTRDIFF_MAX)
        return record(NULL, size, 0, caller);
    size_t weight = in_own_work() ? 0 : weigh(size);
    Tracked before = is_tracking() ? tracker_remove(p) : (Tracked){0};
    void *result = weight && found.tier == TIER_SLOT ? NULL : resize(p, found, size);
    if (!result)
        result = move(p, found, size, weight);
    if (!result && size <= found.usable) {
        fill_new(p, size, found.usable);
        result = p;
        weight = found.tier == TIER_SLOT ? 0 : weight;
    }
    if (!result)
        tracker_restore(&before);
    else if (tally_is_kept())
        ATOMIC_ADD(tally.frees, 1);
    return record(result, size, weight, caller);
}
