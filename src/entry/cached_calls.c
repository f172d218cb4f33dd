/* The calls that miss the fast path, but need no more than the thread's cache and its arena. The
 * others go on to the general path, in calls.c. */
#include <errno.h>

#include "base/copy.h"
#include "entry/calls.h"
#include "entry/lifecycle.h"
#include "process/resize.h"
#include "slabs/slots.h"
#include "threads/refill.h"

/* These calls leave the clock to the one that ends the countdown. */
static ALWAYS_INLINE void finish_quickly(Caller caller) {
    if (UNLIKELY(options.signal))
        dump_watch_signal_handler();
    if (UNLIKELY(ledger_has_changed || late_fault.fault != FAULT_NONE))
        finish_call_slowly(caller);
}

/* While allocations are only sampled, counts one down towards the next sample unless it is that. */
static ALWAYS_INLINE bool is_skipped(size_t room, size_t size, uint64_t *left) {
    const Countdown signs = {{~LONGEST_COUNTDOWN, ~LONGEST_COUNTDOWN}};
    *left -= (Countdown){{(uint32_t)size, 1}}.both;
    return room - 1 < locals.largest_skipped && !(*left & signs.both);
}

/* The fast path again, for such an allocation. */
static ALWAYS_INLINE void *pop_skipped(size_t size) {
    Cache *cache = locals.cache;
    uint64_t left = locals.to_skip.both;
    if (!is_skipped(size, size, &left))
        return NULL;
    cache_begin(cache);
    void *p = LOAD_ACQUIRE(cache->is_open) && --cache->calls_left >= 0
                  ? bin_pop(cache_bin(cache, slot_class_for(size)), cache->mark)
                  : NULL;
    cache_end(cache);
    if (LIKELY(p))
        locals.to_skip.both = left;
    return p;
}

/* A slot with that much room, or NULL. If that is for want of memory, the request then says so. */
static ALWAYS_INLINE void *take_slot(size_t room, Request *request, Caller caller) {
    Cache *cache = locals.cache;
    uint64_t left = locals.to_skip.both;
    bool is_admitted = room < cache_begin(cache).sizes ||
                       (is_skipped(room, request->size, &left) && LOAD_ACQUIRE(cache->is_open));
    void *p = NULL;
    if (LIKELY(is_admitted && heaps_have_slabs() && --cache->calls_left >= 0 && locks_held == 0)) {
        p = refill_slot(cache, room);
        request->needs_block = !p;
    }
    cache_end(cache);
    if (LIKELY(p)) {
        locals.to_skip.both = left;
        finish_quickly(caller);
    }
    return p;
}

static NOINLINE void *malloc_with_lock(size_t size, Caller caller) {
    Request request = plain_request(size);
    return (IS_REQUEST(size, caller) ? take_slot(size, &request, caller) : NULL)
               ?: call_allocate(&request, caller);
}

/* Apart, so that it does not slow the large blocks' path. */
static NOINLINE void *malloc_slot(size_t size, Caller caller) {
    return pop_skipped(size) ?: malloc_with_lock(size, caller);
}

void *call_malloc_slowly(size_t size, Caller caller) {
    if (size <= LARGEST_SLOT)
        return malloc_slot(size, caller);
    return cache_pop_large(locals.cache, size) ?: malloc_with_lock(size, caller);
}

void *call_calloc_slowly(size_t size, Caller caller) {
    Request request = {.size = size, .alignment = GRANULE, .zeroed = true};
    void *p = size > 0 ? take_slot(size, &request, caller) : NULL;
    return p ? memset(p, 0, size) : call_allocate(&request, caller);
}

void *call_aligned_slowly(size_t alignment, size_t size, Caller caller) {
    if (!is_power_of_two(alignment))
        return report_failure(caller, EINVAL, size);
    Request request = {.size = size, .alignment = max_size(alignment, GRANULE), .is_aligned = true};
    return take_slot(aligned_slot_size(alignment, size), &request, caller)
               ?: call_allocate(&request, caller);
}

/* The cache is still busy. */
static NOINLINE void free_with_lock(void *p, Caller caller) {
    Cache *cache = locals.cache;
    bool is_slot = locks_held == 0 && frame_at(p).kind >= FRAME_SLAB;
    bool is_pushed = is_slot && flush_and_push(cache, p);
    cache_end(cache);
    if (is_pushed || (is_slot && slot_free(p)))
        finish_quickly(caller);
    else
        call_free(p, caller);
}

void call_free_slowly(void *p, Caller caller) {
    Cache *cache = locals.cache;
    if (UNLIKELY(cache_begin(cache).kind == FRAME_EMPTY)) {
        cache_end(cache);
        call_free(p, caller);
    } else if (bins_push(cache, p)) {
        cache_end(cache);
    } else {
        free_with_lock(p, caller);
    }
}

static NOINLINE void *slot_to_move_to(size_t room, size_t size, Caller caller) {
    Request request = plain_request(size);
    return take_slot(room, &request, caller);
}

static NOINLINE void *move_slot(void *p, size_t size, size_t usable, Caller caller) {
    size_t room = resize_with_slack(usable, size);
    void *moved = pop_slot(room) ?: slot_to_move_to(room, size, caller);
    if (!moved)
        return call_resize(p, size, caller);
    copy_payload(moved, p, min_size(usable, size));
    CALL_FREE(p, caller);
    return moved;
}

void *call_realloc(void *p, size_t size, Caller caller) {
    bool is_unobserved = LOAD(route) == ROUTE_PLAIN || locals.largest_skipped;
    size_t usable = LIKELY(is_unobserved && size > 0) ? slot_size_if_live(p) : 0;
    if (usable == 0)
        return call_resize(p, size, caller);
    return resize_fits(usable, size) ? p : move_slot(p, size, usable, caller);
}
