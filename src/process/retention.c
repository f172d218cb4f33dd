#include "process/retention.h"

#include "core/shrinking.h"
#include "slabs/spares.h"
#include "slabs/sweep.h"
#include "threads/taking.h"

/* One thread at a time does all of this. */
static Lock lock;

static void sweep_down_to(size_t goal) {
    EACH_ARENA (arena)
        if (LOAD(arena->account.posted[IN_SLABS]) > 0)
            sweep_arena(arena, goal ? excess(ledger_total(IN_SLABS), goal) : SIZE_MAX);
}

/* Slots in caches keep their slabs, so those are swept afterwards. */
static void take_caches(bool may_use_barrier, size_t slab_goal) {
    if (caches_close() && may_use_barrier)
        caches_drain();
    sweep_down_to(slab_goal);
    spares_free();
}

/* Spares the heaps that have been used since that squeeze. */
static size_t release_unused_since(size_t squeeze, size_t goal, Reach reach) {
    size_t released = 0;
    EACH_HEAP (heap) {
        size_t wanted = goal ? excess(ledger_total(IDLE), goal) : SIZE_MAX / 2;
        if (wanted > 0 && LOAD(heap->last_used) < squeeze && LOAD(heap->account.posted[IDLE]) > 0) {
            heap_lock(heap);
            released += shrink_by(heap, wanted, reach);
            heap_unlock(heap);
        }
    }
    return released;
}

static size_t held_by_owners(void) {
    return ledger_total(IN_SLABS) + ledger_total(IN_CACHES);
}

/* Threads may hold three quarters of the bound, so that idle pages always have some of it. */
static bool owners_hold_too_much(void) {
    return held_by_owners() > ledger_bounds().retained / 4 * 3;
}

static void reclaim_from_owners(void) {
    Bounds bounds = ledger_bounds();
    size_t goal = min_size(bounds.in_slabs / 2, bounds.retained / 4);
    /* Sweeping needs no system call, and lets small holes wait until they have merged. */
    if (ledger_total(IN_SLABS) > goal / 2 || owners_hold_too_much())
        sweep_down_to(min_size(goal / 4, excess(bounds.retained / 2, ledger_total(IN_CACHES))));
    /* What is left in slabs is kept there by slots in the bins. Emptying those any sooner makes a
     * program that stays at the bound lose the pages that it is working with. */
    if (owners_hold_too_much()) {
        take_caches(true, goal);
    } else if (ledger_total(IN_SLABS) > 2 * goal) {
        caches_drain_own();
        sweep_down_to(goal);
    }
}

/* Heaps that lie unused go first, or a busy thread would pay for what sleepers keep. Within a heap,
 * whole huge pages go first: they are by far the cheapest to get back. Small holes go last and
 * sparingly, since they often merge into large ones soon. */
static void keep_bounds(void) {
    size_t before = ledger_retained();
    STORE(ledger.squeezes, ledger.squeezes + 1);
    reclaim_from_owners();
    Bounds bounds = ledger_bounds();
    size_t allowed = min_size(bounds.idle, excess(bounds.retained, held_by_owners()));
    size_t goal = excess(allowed, min_size(bounds.idle, bounds.retained) / 32);
    size_t released = 0;
    const size_t ages[] = {ledger.squeezes - 1U, SIZE_MAX};
    for (size_t i = 0; i < COUNT_OF(ages) && ledger_total(IDLE) > (allowed + goal) / 2; i++) {
        released += release_unused_since(ages[i], goal, WHOLE_HUGE_PAGES);
        if (ledger_total(IDLE) > (allowed + goal) / 2)
            released += release_unused_since(ages[i], goal, EVERY_PAGE);
    }
    /* Other threads may have freed more meanwhile. If nothing helps, wait until it gets worse. */
    size_t overshoot = ledger_overshoot();
    if (overshoot > 0 && (released > 0 || ledger_retained() < before))
        STORE(ledger.is_due, true);
    else
        STORE(ledger.leeway, overshoot > 0 ? overshoot + min_size(bounds.retained / 16, MIB) : 0);
}

/* Nobody waits here: whoever has the lock looks again after releasing it. */
NOINLINE void retention_enforce(void) {
    while (__atomic_load_n(&ledger.is_due, __ATOMIC_SEQ_CST) && lock_try(&lock) != LOCK_BUSY) {
        __atomic_store_n(&ledger.is_due, false, __ATOMIC_SEQ_CST);
        if (ledger_overshoot() > LOAD(ledger.leeway))
            keep_bounds();
        lock_release(&lock);
    }
}

static size_t trim(bool is_in_need) {
    lock_acquire(&lock);
    take_caches(!is_in_need, 0);
    if (is_in_need)
        chunks_shorten();
    size_t released = 0;
    EACH_HEAP (heap) {
        heap_lock(heap);
        size_t dirty = heap->counts.pages.dirty;
        shrink_ends(heap);
        shrink_by(heap, SIZE_MAX / 2, EVERY_PAGE);
        released += excess(dirty, heap->counts.pages.dirty);
        heap_unlock(heap);
    }
    lock_release(&lock);
    return released;
}

COLD size_t retention_trim(void) {
    return trim(false);
}

COLD void retention_make_room(void) {
    trim(true);
}
