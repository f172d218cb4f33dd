#include "process/retention.h"

#include "core/shrinking.h"
#include "slabs/spares.h"
#include "slabs/sweep.h"
#include "threads/taking.h"

/* Enforcing goes a little below the bound, so that the next free need not enforce it again. */
#define MARGIN_SHARE 32

#define ROUND_SHARE 8

/* What the background thread leaves for the next requests. */
#define RESTING_BYTES (4 * MIB)

#define EVERYTHING (SIZE_MAX / 2)

/* One thread at a time does all of this. */
static Lock lock;

static void sweep_down_to(size_t goal) {
    EACH_ARENA (arena)
        if (LOAD(arena->account.posted[IN_SLABS]) > 0)
            sweep_arena(arena, goal ? excess(ledger_total(IN_SLABS), goal) : EVERYTHING);
}

static void empty_caches(bool may_use_barrier) {
    if (caches_close() && may_use_barrier)
        caches_drain();
}

/* Slots in caches keep their slabs, so those are swept afterwards. A free that has lost a race may
 * still point into a spare record, so the caches are emptied again before those go. */
static void take_caches(bool may_use_barrier, size_t slab_goal) {
    empty_caches(may_use_barrier);
    sweep_down_to(slab_goal);
    Slab *spares = spares_detach();
    if (spares)
        empty_caches(may_use_barrier);
    spares_free(spares);
}

static size_t held_by_threads(void) {
    return ledger_total(IN_SLABS) + ledger_total(IN_CACHES);
}

/* Turns free memory in slabs and caches into idle pages, so that those have a share of the bound.
 * Sweeping costs the threads little, and losing their caches more. */
static void reclaim_from_threads(Bounds bounds) {
    size_t goal = min_size(bounds.in_slabs / 2, excess(bounds.all / 4, ledger_total(IN_CACHES)));
    if (held_by_threads() > bounds.all / 2 || ledger_total(IN_SLABS) > bounds.in_slabs)
        sweep_down_to(goal);
    if (held_by_threads() > bounds.all / 4 * 3) {
        take_caches(true, bounds.all / 4);
    } else if (ledger_total(IN_SLABS) > bounds.in_slabs) {
        caches_drain_own();
        sweep_down_to(goal);
    }
}

/* Pages that have lain unused go first, or a busy thread would pay for what sleepers keep. Among
 * those, whole huge pages go first: small holes often merge into large ones soon. */
static size_t release(PageState before, PageState after, size_t wanted, Reach furthest) {
    size_t released = 0;
    for (unsigned pass = 0; pass < 2 * (furthest + 1); pass++) {
        Release which = {before, after,
                         pass <= furthest ? (uint32_t)excess(ledger.round, 1) : UINT32_MAX,
                         pass % (furthest + 1)};
        EACH_HEAP (heap) {
            if (released < wanted &&
                LOAD(heap->account.posted[before == PAGE_IDLE ? IDLE : LAZY]) > 0) {
                heap_lock(heap);
                released += shrink_by(heap, &which, wanted - released);
                heap_unlock(heap);
            }
        }
    }
    return released;
}

/* Time passes as pages are released. One counts as unused once a whole round has passed it by. */
static void age_pages(size_t released, Bounds bounds) {
    static size_t released_in_round;
    released_in_round += released;
    if (released_in_round > min_size(bounds.idle, bounds.all) / ROUND_SHARE) {
        released_in_round = 0;
        STORE(ledger.round, ledger.round + 1);
    }
}

/* Returns whether that brought anything down. */
static bool reduce_to(Bounds bounds) {
    size_t before = ledger_retained();
    reclaim_from_threads(bounds);
    size_t allowed = min_size(bounds.idle, excess(bounds.all, held_by_threads()));
    size_t margin = min_size(bounds.idle, bounds.all) / MARGIN_SHARE;
    size_t wanted =
        ledger_total(IDLE) + margin / 2 > allowed ? ledger_total(IDLE) + margin - allowed : 0;
    /* A lower peak is not worth a huge page. */
    Reach reach = ledger_bounded() + margin / 2 > bounds.all ||
                          LOAD(ledger.trim_threshold) != NO_TRIM_THRESHOLD
                      ? EVERY_PAGE
                      : ORDINARY_PAGES;
    size_t lazily = release(PAGE_IDLE, PAGE_LAZY,
                            min_size(wanted, excess(bounds.lazy, ledger_total(LAZY))), reach);
    size_t released =
        release(PAGE_IDLE, PAGE_CLEAN, allowed > 0 ? excess(wanted, lazily) : EVERYTHING, reach);
    age_pages(lazily + released, bounds);
    if (released > 0 && options.retain == RETAIN_AUTOMATIC) {
        reuse_note_release(released);
        if (!reuse_is_watching() && !ledger_has_background())
            reuse_begin_period(ledger_lapsing());
    }
    if (ledger_total(LAZY) > bounds.lazy + min_size(bounds.lazy, HUGE_PAGE_SIZE))
        released += release(PAGE_LAZY, PAGE_CLEAN, ledger_total(LAZY) - bounds.lazy, EVERY_PAGE);
    /* The totals alone would not show a small step. */
    return lazily + released > 0 || ledger_retained() < before;
}

/* Other threads may have freed more meanwhile. If nothing helps, this waits until it gets worse. */
static void keep_bounds(void) {
    Bounds bounds = ledger_bounds();
    bool has_helped = reduce_to(bounds);
    size_t overshoot = ledger_overshoot();
    if (overshoot > 0 && has_helped)
        STORE(ledger.is_due, true);
    else
        STORE(ledger.tolerated, overshoot > 0 ? overshoot + min_size(bounds.all / 16, MIB) : 0);
}

/* Whoever has the lock looks again after releasing it, so nobody need wait. But the background
 * thread is in no call, at whose end the bound would hold. */
static bool lock_to_enforce(void) {
    if (!ledger_has_background())
        return lock_try(&lock);
    lock_acquire(&lock);
    return true;
}

NOINLINE void retention_enforce(void) {
    while ((__atomic_load_n(&ledger.is_due, __ATOMIC_SEQ_CST) || ledger_is_due()) &&
           lock_to_enforce()) {
        __atomic_store_n(&ledger.is_due, false, __ATOMIC_SEQ_CST);
        bool ends_period = !ledger_has_background() && reuse_period_is_over();
        if (ends_period)
            reuse_end_period();
        if (ledger_overshoot() > LOAD(ledger.tolerated))
            keep_bounds();
        if (ends_period && reuse_has_memories())
            reuse_begin_period(ledger_lapsing());
        lock_release(&lock);
    }
}

static void release_what_has_lapsed(void) {
    size_t lapsed = excess(LOAD(reuse.lowest), RESTING_BYTES);
    size_t goal = excess(ledger_retained(), lapsed);
    /* What cannot be brought down must not wake the thread for ever. */
    bool is_stuck = lapsed > 0 && !reduce_to((Bounds){goal, goal, goal, 0});
    STORE(ledger.resting, (is_stuck ? ledger_retained() : RESTING_BYTES) + MIB);
    reuse_end_period();
}

uint64_t retention_tend(void) {
    lock_acquire(&lock);
    chunks_fault_ahead();
    if (reuse_period_is_over() && ledger_is_timed())
        release_what_has_lapsed();
    FULL_FENCE();
    if (!reuse_is_watching() && ledger_is_timed() && ledger_retained() > LOAD(ledger.resting))
        reuse_begin_period(ledger_retained());
    lock_release(&lock);
    return reuse_is_watching() && ledger_is_timed() ? reuse_milliseconds_left() : NEVER;
}

COLD size_t retention_trim(void) {
    lock_acquire(&lock);
    take_caches(true, 0);
    reuse_forget();
    size_t released = 0;
    EACH_HEAP (heap) {
        heap_lock(heap);
        released += shrink_fully(heap);
        heap_unlock(heap);
    }
    lock_release(&lock);
    return released;
}

/* The most address space that the heaps could give up. */
static size_t unused_address_space(void) {
    size_t mapped = 0;
    EACH_HEAP (heap) {
        heap_lock(heap);
        EACH_REGION (region, heap)
            mapped += span_size(region->blocks) + span_size(region->tables);
        heap_unlock(heap);
    }
    return mapped;
}

COLD bool retention_make_room(size_t size) {
    size_t missing = excess(size, unused_address_space());
    if (missing > 0 && !kernel_could_map(missing))
        return false;
    lock_acquire(&lock);
    take_caches(false, 0);
    chunks_shorten();
    EACH_HEAP (heap) {
        heap_lock(heap);
        shrink_ends(heap);
        heap_unlock(heap);
    }
    lock_release(&lock);
    return true;
}
