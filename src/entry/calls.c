#include "entry/calls.h"

#include <errno.h>
#include <string.h>

#include "entry/lifecycle.h"
#include "observers/observe.h"
#include "observers/sampler.h"
#include "threads/diagnose.h"
#include "threads/resize.h"

static NOINLINE void *allocate(const Request *request, Caller caller) {
    if (request->size == 0 && !caller.site->is_standard)
        return NULL;
    void *p;
    if (started_route() == ROUTE_PLAIN) {
        p = process_allocate(request);
    } else {
        annotate_mute();
        p = observed_allocate(request, caller.return_address);
        annotate_unmute();
    }
    report_any_late_fault(caller);
    return LIKELY(p) ? p : report_failure(caller, ENOMEM, request->size);
}

static NOINLINE void *allocate_plain(size_t size, Caller caller) {
    Request request = plain_request(size);
    return allocate(&request, caller);
}

void *call_malloc_slowly(size_t size, Caller caller) {
    Thread *self = locals.self;
    if (self && route == ROUTE_PLAIN && cache_takes_size(size)) {
        void *p = cache_take(&self->cache, size);
        if (p)
            return p;
    } else if (self && route == ROUTE_SAMPLED && size <= LARGEST_SLOT) {
        Bin *bin = &self->stock.owner.bins[class_for(size)];
        if (bin_can_pop(bin) && sampler_skips(size))
            return bin_pop(bin);
    }
    return allocate_plain(size, caller);
}

void *call_calloc(size_t count, size_t size, Caller caller) {
    size = saturating_product(count, size);
    Bin *bin;
    if (find_ready_bin(size, &bin))
        return memset(bin_pop(bin), 0, round_up(size, GRANULE));
    return allocate(&(Request){.size = size, .alignment = GRANULE, .zeroed = true}, caller);
}

void *call_aligned_alloc(size_t alignment, size_t size, Caller caller) {
    if (!is_power_of_two(alignment))
        return report_failure(caller, EINVAL, size);
    if (alignment <= GRANULE)
        return CALL_MALLOC(size, caller);
    return allocate(&(Request){.size = size, .alignment = alignment}, caller);
}

static NOINLINE void release(void *p, Caller caller) {
    if (!p) {
        report_free_of_null(caller);
        return;
    }
    Fault fault;
    if (LIKELY(started_route() == ROUTE_PLAIN)) {
        fault = process_free(p);
    } else {
        annotate_mute();
        fault = observed_free(p);
        annotate_unmute();
    }
    if (UNLIKELY(fault != FAULT_NONE))
        report_fault(caller, fault, p, true);
    report_any_late_fault(caller);
}

void call_free_slowly(void *p, Caller caller) {
    Thread *self = locals.self;
    if (!self || route != ROUTE_PLAIN || !process_free_without_lock(self, p))
        release(p, caller);
}

static Found find(const void *p) {
    started_route();
    annotate_mute();
    Found found = process_find(p);
    annotate_unmute();
    return found;
}

static NOINLINE void *reallocate(void *p, size_t size, Caller caller) {
    Found found = find(p);
    if (UNLIKELY(found.tier == TIER_NONE)) {
        report_fault(caller, diagnose(p), p, true);
        errno = EINVAL;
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
    report_any_late_fault(caller);
    return LIKELY(result) ? result : report_failure(caller, ENOMEM, size);
}

/* A bad pointer is the one way for this to fail, and errno has to say so. */
static NOINLINE void *reallocate_to_nothing(void *p, Caller caller) {
    if (find(p).tier == TIER_NONE)
        return reallocate(p, 0, caller);
    CALL_FREE(p, caller);
    return NULL;
}

static NOINLINE void *move_slot(void *p, size_t usable, size_t size, Caller caller) {
    Bin *bin;
    if (!find_ready_bin(resize_with_slack(usable, size), &bin))
        return reallocate(p, size, caller);
    void *moved = memcpy(bin_pop(bin), p, min_size(usable, size));
    CALL_FREE(p, caller);
    return moved;
}

void *call_realloc(void *p, size_t size, Caller caller) {
    if (!p)
        return CALL_MALLOC(size, caller);
    if (UNLIKELY(size == 0))
        return reallocate_to_nothing(p, caller);
    size_t usable = bins_measure(locals.malloc_bins, p);
    if (usable > 0)
        return resize_is_needless((Found){TIER_SLOT, usable}, size)
                   ? p
                   : move_slot(p, usable, size, caller);
    /* Most calls only grow into the slack that the last one left. */
    const Block *block = route == ROUTE_PLAIN ? process_block_in(window_find(p), p) : NULL;
    if (block && resize_is_needless((Found){TIER_BLOCK, block_usable(block)}, size))
        return p;
    return reallocate(p, size, caller);
}

static NOINLINE size_t measure(const void *p, Caller caller) {
    Found found = find(p);
    if (UNLIKELY(found.tier == TIER_NONE))
        report_fault(caller, diagnose(p), p, false);
    return annotated_size(p, found.usable);
}

size_t call_usable_size(const void *p, Caller caller) {
    size_t usable = bins_measure(locals.free_bins, p);
    return usable > 0 || !p ? usable : measure(p, caller);
}

bool call_owns(const void *p) {
    started_route();
    return process_owns(p);
}

size_t call_trim(void) {
    started_route();
    return process_trim();
}
