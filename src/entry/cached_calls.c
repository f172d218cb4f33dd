/* The calls that miss the fast path, but need no more than the thread's cache and its arena. The
 * others go on to the general path, in calls.c. */
#include <errno.h>

#include "base/copy.h"
#include "entry/calls.h"
#include "entry/lifecycle.h"
#include "process/resize.h"
#include "slabs/slots.h"

/* These calls leave the clock to the one that renews the balance. */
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

/* A slot with that much room, or NULL. If that is for want of memory, the request then says so. */
static ALWAYS_INLINE void *take_slot(size_t room, Request *request, Caller caller) {
    Cache *cache = locals.cache;
    uint64_t left = locals.to_skip.both;
    bool is_admitted = room < cache_begin(cache) ||
                       (is_skipped(room, request->size, &left) && LOAD_ACQUIRE(cache->is_open));
    void *p = NULL;
    if (LIKELY(is_admitted && !balance_is_spent(cache->balance) && locks_held == 0)) {
        p = cache_take_slot(cache, room);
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

static NOINLINE void *malloc_by_refill(size_t size, Caller caller) {
    return (size > 0 ? cache_pop_refilled(locals.cache, size) : NULL)
               ?: malloc_with_lock(size, caller);
}

void *call_malloc_slowly(size_t size, Caller caller) {
    return (size > LARGEST_UNBINNED ? cache_pop_binned(locals.cache, size) : NULL)
               ?: malloc_by_refill(size, caller);
}

/* For a room above 0. */
static ALWAYS_INLINE void *pop_next(size_t room) {
    bool has_bin = room > LARGEST_UNBINNED && room <= LARGEST_SLOT;
    return (has_bin ? cache_pop_binned(locals.cache, room) : NULL)
               ?: cache_pop_refilled(locals.cache, room);
}

void *call_calloc_slowly(size_t size, Caller caller) {
    Request request = {.size = size, .alignment = GRANULE, .zeroed = true};
    void *p = size > 0 ? pop_next(size) ?: take_slot(size, &request, caller) : NULL;
    return p ? memset(p, 0, size) : call_allocate(&request, caller);
}

static NOINLINE void *aligned_with_lock(size_t alignment, size_t size, Caller caller) {
    if (!is_power_of_two(alignment))
        return report_failure(caller, EINVAL, size);
    Request request = {.size = size, .alignment = max_size(alignment, GRANULE), .is_aligned = true};
    return take_slot(aligned_slot_size(alignment, size), &request, caller)
               ?: call_allocate(&request, caller);
}

void *call_aligned_slowly(size_t alignment, size_t size, Caller caller) {
    return pop_next(aligned_slot_size(alignment, size))
               ?: aligned_with_lock(alignment, size, caller);
}

/* The cache is still busy. */
static NOINLINE void free_slot(void *p, Caller caller, Frame frame) {
    Cache *cache = locals.cache;
    bins_note_refusal(&cache->bins, frame);
    cache_end(cache);
    if (locks_held == 0 && slot_free(p, SLOT_LIVE, &cache->balance))
        finish_quickly(caller);
    else
        call_free(p, caller);
}

/* A balance that is not spent also says that the thread has a cache, and no observer is waiting. */
void call_free_slowly(void *p, Caller caller) {
    Cache *cache = locals.cache;
    MapEntry *entry = UNLIKELY(balance_is_spent(LOAD(cache->balance))) ? NULL : map_entry(p);
    cache_begin(cache);
    if (LIKELY(entry && LOAD_ACQUIRE(cache->is_open))) {
        Frame frame = entry_frame(entry);
        if (bins_push(&cache->bins, p, entry, frame)) {
            STORE(cache->balance, LOAD(cache->balance) - ONE_CALL);
            cache_end(cache);
            return;
        }
        if (frame_is_slab(frame)) {
            free_slot(p, caller, frame);
            return;
        }
    }
    cache_end(cache);
    call_free(p, caller);
}

static NOINLINE void *slot_to_move_to(size_t room, size_t size, Caller caller) {
    Request request = plain_request(size);
    return pop_next(room) ?: take_slot(room, &request, caller);
}

static NOINLINE void *move_slot(void *p, size_t size, Slab *slab, uint8_t *state, Caller caller) {
    size_t usable = slab_slot_size(slab);
    size_t room = resize_with_slack(usable, size);
    void *moved = pop_slot(room) ?: slot_to_move_to(room, size, caller);
    if (!moved)
        return call_resize(p, size, caller);
    copy_payload(moved, p, min_size(usable, size));
    if (UNLIKELY(LOAD(*state) != SLOT_LIVE ||
                 !slab_free(slab, (Slot){state, SLOT_LIVE}, &locals.cache->balance)))
        call_free_slowly(p, caller);
    return moved;
}

void *call_realloc(void *p, size_t size, Caller caller) {
    Frame frame = frame_at(p);
    Slot slot = frame_slot_at(frame, p);
    bool is_unobserved = LIKELY(LOAD(route) == ROUTE_PLAIN) || locals.largest_skipped;
    if (UNLIKELY(!(slot.seen & SLOT_LIVE) || size == 0 || !is_unobserved))
        return call_resize(p, size, caller);
    Slab *slab = frame_slab(frame);
    return resize_fits(slab_slot_size(slab), size) ? p
                                                   : move_slot(p, size, slab, slot.state, caller);
}
