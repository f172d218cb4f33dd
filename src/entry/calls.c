#include "entry/calls.h"

#include <errno.h>

#include "base/copy.h"
#include "checks/checker.h"
#include "core/growth.h"
#include "entry/foreign.h"
#include "entry/lifecycle.h"
#include "observers/observe.h"
#include "page_heap/mapped.h"
#include "process/diagnose.h"
#include "process/resize.h"
#include "process/trim.h"
#include "slabs/slots.h"
#include "traces/own_work.h"

#define SMALL_TRIM (2 * HUGE_PAGE_SIZE) /* one new slab may bring a whole huge page */
#define SMALL_TRIMS_HEEDED 8

ForeignAllocator foreign;

/* A signal handler may call exit in the middle of a call, and a program with one thread expects
 * that to work. So such calls keep off the heaps. */
static ALWAYS_INLINE bool has_interrupted_a_call(void) {
    return UNLIKELY(locks_held > 0) && !in_own_work();
}

/* For a path that leaves the clock to the call that renews the balance. */
static ALWAYS_INLINE void finish_quickly(Caller caller) {
    if (UNLIKELY(options.signal))
        dump_watch_signal_handler();
    if (UNLIKELY(ledger_has_changed || late_fault.fault != FAULT_NONE))
        finish_call_slowly(caller);
}

NOINLINE void *call_allocate(const Request *request, Caller caller) {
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

static NOINLINE void *allocate_plain(size_t size, Caller caller) {
    Request request = plain_request(size);
    return call_allocate(&request, caller);
}

/* While allocations are only sampled, counts one down towards the next sample unless it is that. */
static ALWAYS_INLINE bool is_skipped(size_t room, size_t size, uint64_t *left) {
    const Countdown signs = {{~LONGEST_COUNTDOWN, ~LONGEST_COUNTDOWN}};
    *left -= (Countdown){{(uint32_t)size, 1}}.both;
    return room - 1 < locals.largest_skipped && !(*left & signs.both);
}

/* A slot with that much room, if that needs no more than the thread's arena; or NULL. */
static NOINLINE void *take_slot(size_t room, size_t size, Caller caller) {
    Cache *cache = locals.cache;
    uint64_t left = locals.to_skip.both;
    bool may_take = room < cache_begin(cache) ||
                    (is_skipped(room, size, &left) && LOAD_ACQUIRE(cache->is_open));
    void *p = may_take && !balance_is_spent(cache->balance) && locks_held == 0
                  ? cache_take_slot(cache, room)
                  : NULL;
    cache_end(cache);
    if (p) {
        locals.to_skip.both = left;
        finish_quickly(caller);
    }
    return p;
}

static ALWAYS_INLINE void *pop_large(size_t size) {
    Cache *cache = locals.cache;
    void *p = cache_begin(cache) > 0 && size <= LARGEST_CACHED
                  ? bin_pop_large(&cache->bins.of_class[regular_class_for(size)], GRANULE)
                  : NULL;
    cache_end(cache);
    return p;
}

static NOINLINE void *malloc_with_lock(size_t size, Caller caller) {
    return (IS_REQUEST(size, caller) ? take_slot(size, size, caller) : NULL)
               ?: allocate_plain(size, caller);
}

/* These two end the cache's being busy. */
static NOINLINE void *malloc_by_renewal(Cache *cache, size_t size_class, size_t size,
                                        Caller caller) {
    void *p = LIKELY(locks_held == 0) ? cache_renew(cache, size_class, size) : NULL;
    cache_end(cache);
    if (UNLIKELY(!p))
        return allocate_plain(size, caller);
    finish_quickly(caller);
    return p;
}

static NOINLINE void *malloc_by_refill(Cache *cache, size_t size, Caller caller) {
    size_t size_class = slot_class_for(size);
    Lease *lease = cache_lease(cache, size_class);
    if (UNLIKELY(lease->ready || balance_is_spent(cache->balance))) {
        cache_end(cache);
        return allocate_plain(size, caller);
    }
    void *p = lease_refill(lease, &cache->balance);
    if (UNLIKELY(!p))
        return malloc_by_renewal(cache, size_class, size, caller);
    cache_end(cache);
    return p;
}

void *call_malloc_slowly(size_t size, Caller caller) {
    if (size > LARGEST_SLOT)
        return pop_large(size) ?: allocate_plain(size, caller);
    Cache *cache = locals.cache;
    bool is_admitted = size - 1 < cache_begin(cache);
    if (is_admitted && size <= LARGEST_UNBINNED)
        return malloc_by_refill(cache, size, caller);
    void *p = is_admitted ? bin_pop_slot(&cache->bins.of_class[slot_class_for(size)]) : NULL;
    cache_end(cache);
    return LIKELY(p) ? p : malloc_with_lock(size, caller);
}

void *call_calloc_slowly(size_t size, Caller caller) {
    void *p = size > 0 ? take_slot(size, size, caller) : NULL;
    return p ? memset(p, 0, size)
             : call_allocate(&(Request){.size = size, .alignment = GRANULE, .zeroed = true},
                             caller);
}

void *call_aligned_slowly(size_t alignment, size_t size, Caller caller) {
    if (!is_power_of_two(alignment))
        return report_failure(caller, EINVAL, size);
    return take_slot(aligned_slot_size(alignment, size), size, caller)
               ?: call_allocate(&(Request){.size = size, .alignment = max_size(alignment, GRANULE)},
                                caller);
}

static bool is_foreign(const void *p) {
    return UNLIKELY(foreign_is_possible(p)) && !call_owns(p);
}

static NOINLINE void release(void *p, Caller caller) {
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

static NOINLINE void release_slot(void *p, Caller caller) {
    if (locks_held == 0 && slot_free(p, SLOT_LIVE, &locals.cache->balance))
        finish_quickly(caller);
    else
        release(p, caller);
}

/* A balance that is not spent also says that the thread has a cache, and no observer is waiting. */
void call_free_slowly(void *p, Caller caller) {
    Cache *cache = locals.cache;
    Balance balance = LOAD(cache->balance);
    MapEntry *entry = UNLIKELY(balance_is_spent(balance)) ? NULL : map_entry(p);
    if (UNLIKELY(!entry)) {
        release(p, caller);
        return;
    }
    Frame frame = entry_frame(entry);
    cache_begin(cache);
    bool is_open = LOAD_ACQUIRE(cache->is_open);
    bool is_kept = LIKELY(is_open) && bins_push(&cache->bins, p, entry, frame);
    if (!is_kept && is_open && frame_is_slab(frame))
        cache_note_refusal(cache, frame);
    cache_end(cache);
    if (is_kept)
        STORE(cache->balance, balance - ONE_CALL);
    else if (frame_is_slab(frame) && is_open)
        release_slot(p, caller);
    else
        release(p, caller);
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

static NOINLINE void *reallocate(void *p, size_t size, Caller caller) {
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

static NOINLINE void *move_slot(void *p, size_t size, Slab *slab, uint8_t *state, Caller caller) {
    size_t usable = slab_slot_size(slab);
    size_t room = resize_with_slack(usable, size);
    void *moved = pop_slot(room) ?: take_slot(room, size, caller);
    if (!moved)
        return reallocate(p, size, caller);
    copy_payload(moved, p, min_size(usable, size));
    if (UNLIKELY(slab_is_binned(slab) || LOAD(*state) != SLOT_LIVE ||
                 !slab_free(slab, LOAD(slab->review_at), state, &locals.cache->balance)))
        call_free_slowly(p, caller);
    return moved;
}

void *call_realloc(void *p, size_t size, Caller caller) {
    bool is_unobserved = LOAD(route) == ROUTE_PLAIN || locals.largest_skipped;
    uint8_t *state;
    Slab *slab = LIKELY(is_unobserved && size > 0) ? slab_of_live(map_entry(p), p, &state) : NULL;
    if (!slab)
        return reallocate(p, size, caller);
    return resize_fits(slab_slot_size(slab), size) ? p : move_slot(p, size, slab, state, caller);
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
    size_t released = trim_all();
    finish_call(caller);
    return released;
}
