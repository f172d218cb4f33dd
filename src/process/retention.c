#include "process/retention.h"

#include "arenas/ahead.h"
#include "arenas/chunks.h"
#include "core/shrinking.h"
#include "slabs/orphans.h"
#include "slabs/settle.h"
#include "threads/taking.h"

/* Idle memory that may stand by while the process grows to a new peak. */
#define SPARE_FLOOR (512 * KIB)
#define SPARE_SHARE 64
#define REFAULTS_FOR_SPARE 4
#define PEAK_STEP (256 * KIB)

/* Threads that are awake get a moment to empty their own bins, which spares the barrier. */
#define NAPS_BEFORE_BARRIER 16

/* One thread at a time does all of this. */
static Lock lock;
static size_t dirty_peak;
static size_t shed_so_far;

/* Shedding waits for nobody: the holder of a lock may not run again until the peak is long past. */
typedef enum Patience { WAITS, PASSES_BY } Patience;

static bool is_in_reach(const Lock *its_lock, Patience patience) {
    return patience == WAITS || !lock_is_taken(its_lock);
}

static void settle_owner(Owner *owner, Roll roll, size_t goal, Patience patience) {
    if (LOAD(owner->account.posted[IN_SLABS]) > 0 && is_in_reach(&owner->lock, patience))
        settle_roll(owner, roll, goal ? excess(ledger_total(IN_SLABS), goal) : SIZE_MAX);
}

static void settle_owners(Roll roll, size_t goal, Patience patience) {
    settle_owner(orphanage(), roll, goal, patience);
    EACH_THREAD (thread)
        settle_owner(&thread->stock.owner, roll, goal, patience);
}

static void settle_down_to(size_t goal) {
    settle_owners(ROLL_FLAGGED, goal, WAITS);
    settle_owners(ROLL_CHARGED, goal, WAITS);
}

/* Spares the heaps that have been used since that squeeze. */
static size_t release_unused_since(size_t squeeze, size_t goal, Reach reach, Patience patience) {
    size_t released = 0;
    EACH_HEAP (heap) {
        size_t wanted = goal ? excess(ledger_total(IDLE), goal) : SIZE_MAX / 2;
        if (wanted > 0 && LOAD(heap->last_used) < squeeze && LOAD(heap->account.posted[IDLE]) > 0 &&
            is_in_reach(&heap->lock, patience)) {
            heap_lock(heap);
            released += shrink_by(heap, wanted, reach);
            heap_unlock(heap);
        }
    }
    return released;
}

static size_t shed_down_to(size_t goal, Reach reach) {
    return release_unused_since(SIZE_MAX, goal, reach, PASSES_BY);
}

static size_t held_by_owners(void) {
    return ledger_total(IN_SLABS) + ledger_total(IN_BINS);
}

/* Threads may hold three quarters of the bound, so that idle pages always have some of it. */
static bool owners_hold_too_much(void) {
    return held_by_owners() > ledger_bounds().retained / 4 * 3;
}

static void reclaim_from_owners(void) {
    Bounds bounds = ledger_bounds();
    size_t goal = min_size(bounds.in_slabs / 2, bounds.retained / 4);
    /* Settling needs no system call, and lets small holes wait until they have merged. */
    if (ledger_total(IN_SLABS) > goal / 2 || owners_hold_too_much())
        settle_down_to(min_size(goal / 4, excess(bounds.retained / 2, ledger_total(IN_BINS))));
    /* What is left in slabs is kept there by slots in the bins. Emptying those any sooner makes a
     * program that stays at the bound lose the pages that it is working with. */
    Stock *own = locals.self ? &locals.self->stock : NULL;
    if (own && ledger_total(IN_SLABS) > 2 * goal &&
        LOAD(own->owner.account.posted[IN_SLABS]) > goal) {
        stock_close(own, false);
        stock_drain(own, true);
        settle_down_to(goal);
    }
    if (!owners_hold_too_much())
        return;
    bool any_left = taking_ask(true);
    for (int naps = 0; any_left && options.membarrier && naps <= NAPS_BEFORE_BARRIER; naps++) {
        if (held_by_owners() <= bounds.retained / 8 * 5)
            break;
        if (naps < NAPS_BEFORE_BARRIER)
            lock_nap();
        else
            taking_insist();
    }
    settle_down_to(goal);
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
        released += release_unused_since(ages[i], goal, WHOLE_STRETCHES, WAITS);
        if (ledger_total(IDLE) > (allowed + goal) / 2)
            released += release_unused_since(ages[i], goal, EVERY_PAGE, WAITS);
    }
    /* Other threads may have freed more meanwhile. If nothing helps, wait until it gets worse. */
    size_t overshoot = ledger_overshoot();
    if (overshoot > 0 && (released > 0 || ledger_retained() < before))
        STORE(ledger.is_due, true);
    else
        STORE(ledger.leeway, overshoot > 0 ? overshoot + min_size(bounds.retained / 16, MIB) : 0);
}

/* Set no new peak while memory lies idle in other heaps, or in holes that were too small. What was
 * shed and then needed again earns the right to keep a part; and whoever sets a bound has asked
 * for that much to be kept. */
static void shed_at_peak(void) {
    size_t rise = excess(ledger_total(DIRTY), dirty_peak);
    size_t spare = SPARE_FLOOR + ledger_total(IN_USE) / SPARE_SHARE +
                   min_size(ledger_total(REFAULTED), shed_so_far) / REFAULTS_FOR_SPARE;
    if (options.retain == RETAIN_AUTOMATIC && LOAD(ledger.trim_threshold) == NO_TRIM_THRESHOLD) {
        if (ledger_total(IN_SLABS) > spare)
            settle_owners(ROLL_FLAGGED, 0, PASSES_BY);
        size_t goal = max_size(spare, excess(ledger_total(IDLE), rise));
        shed_so_far += shed_down_to(goal, WHOLE_STRETCHES);
        shed_so_far += shed_down_to(goal, LONG_RUNS);
        size_t in_small_holes = spare + 2 * STRETCH_SIZE + ledger_total(DIRTY) / 8;
        shed_so_far += shed_down_to(max_size(goal, in_small_holes), EVERY_PAGE);
    }
    dirty_peak = max_size(dirty_peak, ledger_total(DIRTY));
    STORE(ledger.next_peak, dirty_peak + dirty_peak / 128 + PEAK_STEP);
}

/* Nobody waits here: whoever has the lock looks again after releasing it. */
NOINLINE void retention_enforce(void) {
    while (__atomic_load_n(&ledger.is_due, __ATOMIC_SEQ_CST) && lock_try(&lock)) {
        __atomic_store_n(&ledger.is_due, false, __ATOMIC_SEQ_CST);
        if (ledger_overshoot() > LOAD(ledger.leeway))
            keep_bounds();
        if (ledger_total(DIRTY) > ledger.next_peak)
            shed_at_peak();
        lock_release(&lock);
    }
}

static size_t trim(bool is_in_need) {
    lock_acquire(&lock);
    if (taking_ask(false) && !is_in_need)
        taking_insist();
    settle_down_to(0);
    ahead_note_trim();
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
