/* The whole policy for free memory, in four parts:
 *
 *   1. the demand: what the program has shown that it needs again
 *   2. the bounds, which follow from that or from the options
 *   3. keeping them, as each call ends
 *   4. the lapse of what lies unused, a step for each call */
#include "process/retention.h"

#include "core/parking.h"
#include "memory/huge_pages.h"
#include "page_heap/heaps.h"
#include "process/reclaim.h"
#include "threads/depth.h"
#include "threads/taking.h"

#define A_FEW_MIB (4 * MIB)

size_t trim_threshold = NO_TRIM_THRESHOLD;

static struct {
    Event *wake_up;
    uint32_t era; /* a child of fork has no clock until it has started its own */
} clock_thread;

static bool has_clock(void) {
    uint32_t era = LOAD(clock_thread.era);
    return era != 0 && era == LOAD(process_local->era);
}

static bool is_automatic(void) {
    return LOAD(options.retain) == RETAIN_AUTOMATIC && LOAD(trim_threshold) == NO_TRIM_THRESHOLD;
}

/* 1. The demand.
 *
 * When the heaps grow back soon after they have released pages, that much is *learned*. "Soon" is
 * within this period or the last. Nothing is locked: a lost update only delays the learning. */

/* A program whose cycle is longer spends little of it on page faults. */
#define PERIOD_MILLISECONDS 3000

/* A heap that has to grow beside so much free memory has no use for more of it. */
#define MOST_FREE_PERCENT_OF_PEAK 75
#define MOST_FREE_FOR_AN_ARENA (8 * MIB)

/* Churn's holes swing to so many times what they are at the peak. */
#define CHURN_SWING 3

typedef struct Period {
    size_t peak;      /* of the memory in use */
    size_t most_free; /* pages */
    size_t released;  /* and not needed again yet */
    size_t learned;
} Period;

static struct {
    Period current;
    Period last;
    size_t learned;
    size_t swings;  /* from making pages lazy to taking them back */
    size_t lazy;    /* when some were last made so */
    size_t ceiling; /* the most that was used and free together, while pages were needed again */
    size_t used;    /* at the last look */
} demand;

static void add_to(size_t *sum, size_t bytes) {
    STORE(*sum, LOAD(*sum) + bytes);
}

/* Takes up to so much from a sum, and returns what it got. */
static size_t take_from(size_t *sum, size_t bytes) {
    size_t has = LOAD(*sum);
    if (has > 0 && bytes > 0)
        STORE(*sum, excess(has, bytes));
    return min_size(has, bytes);
}

/* What waits in a bin is in use to the ledger, but is no reason to keep more. */
static size_t less_bins(size_t used) {
    return excess(used, ledger_total(IN_CACHES));
}

static size_t below_peak(size_t used) {
    return excess(max_size(LOAD(demand.current.peak), LOAD(demand.last.peak)), used);
}

static void learn(size_t bytes) {
    add_to(&demand.learned, bytes);
    add_to(&demand.current.learned, bytes);
    size_t used = ledger_used_by_any();
    size_t peak = used + below_peak(used);
    size_t most_free =
        peak / 100 * MOST_FREE_PERCENT_OF_PEAK + arenas_count() * MOST_FREE_FOR_AN_ARENA;
    size_t footprint = used + ledger_free_pages() + ledger_total(IN_SLABS);
    raise_to(&demand.ceiling, min_size(footprint, peak + most_free));
}

static void observe_demand(size_t used) {
    size_t grown =
        LOAD(ledger.regrown) ? __atomic_exchange_n(&ledger.regrown, 0, __ATOMIC_RELAXED) : 0;
    /* Growth beyond the peak shows only that the program is growing. */
    grown = min_size(grown, below_peak(LOAD(demand.used)));
    size_t regrown = take_from(&demand.last.released, grown);
    regrown += take_from(&demand.current.released, grown - regrown);
    /* A clock will take back what is not needed, so the program need not show it twice. */
    if (has_clock())
        regrown = max_size(regrown, excess(below_peak(used), LOAD(demand.learned)));
    if (regrown > 0)
        learn(regrown);
    STORE(demand.used, used);
    raise_to(&demand.current.peak, used);
    raise_to(&demand.current.most_free, ledger_free_pages());
}

static void observe_laziness(size_t before) {
    if (before < LOAD(demand.lazy))
        add_to(&demand.swings, 1);
    STORE(demand.lazy, ledger_total(LAZY));
}

/* Free pages are kept for the program to come back to, and not to raise its peak. */
static size_t needed_again(size_t used) {
    return min_size(LOAD(demand.learned),
                    excess(LOAD(demand.ceiling), used + ledger_total(IN_SLABS)));
}

/* Blocks that are replaced one by one leave holes even at the peak, and fill them again at once. A
 * job may have holes at its peak too, but then falls by far more than it has left. */
static size_t needed_for_churn(size_t used) {
    size_t fall = below_peak(used);
    size_t at_peak = excess(LOAD(demand.learned), fall);
    size_t left = min_size(used, less_bins(used) + A_FEW_MIB);
    size_t most = min_size(left, excess(CHURN_SWING * used, fall));
    return min_size(min_size(CHURN_SWING * at_peak, needed_again(used)), most);
}

static void set_period(Period *period, Period value) {
    STORE(period->peak, value.peak);
    STORE(period->most_free, value.most_free);
    STORE(period->released, value.released);
    STORE(period->learned, value.learned);
}

/* What was learned and never free in a whole period is in use for good. */
static void age_demand(void) {
    size_t still_shown = LOAD(demand.current.most_free) + LOAD(demand.current.learned);
    STORE(demand.learned, min_size(LOAD(demand.learned), still_shown));
    if (LOAD(demand.learned) == 0)
        STORE(demand.swings, 0);
    set_period(&demand.last, (Period){.peak = LOAD(demand.current.peak),
                                      .released = LOAD(demand.current.released)});
    set_period(&demand.current,
               (Period){.peak = ledger_used_by_any(), .most_free = ledger_free_pages()});
}

void retention_forget(void) {
    STORE(demand.learned, 0);
    STORE(demand.swings, 0);
    STORE(demand.ceiling, 0);
    set_period(&demand.last, (Period){0});
    set_period(&demand.current, (Period){0});
}

/* 2. The bounds. */

typedef struct Bounds {
    size_t caches;
    size_t slabs;
    size_t spares;
    size_t indexes;
    size_t loose; /* idle pages that can go without splitting a huge page */
    size_t idle;  /* those and the rest */
    size_t pages; /* idle and lazy ones. Pages over the bounds above become lazy, up to this. */
} Bounds;

/* What any process keeps in free pages: one part in so many of what it uses, within these. */
#define UNASKED_SHARE 8
#define LEAST_UNASKED (256 * KIB)
#define MOST_UNASKED (2 * MIB)

static size_t kept_unasked(size_t used) {
    return clamp_size(used / UNASKED_SHARE, LEAST_UNASKED, MOST_UNASKED);
}

/* For the partly used slabs of the first thread, of each other, and of all the others. */
#define KEPT_FOR_THE_FIRST_THREAD (2 * MIB)
#define KEPT_FOR_A_THREAD MIB
#define KEPT_FOR_OTHER_THREADS (24 * MIB)

static size_t kept_for_other_threads(void) {
    return min_size(excess(arenas_threads(), 1) * KEPT_FOR_A_THREAD, KEPT_FOR_OTHER_THREADS);
}

/* A warm loop should need no system call. Each time that lazy pages are taken back, a few more may
 * stay idle, up to a few MiB and half of what other threads have in slabs. */
#define KEPT_FOR_A_SWING (32 * KIB)

static size_t kept_for_loops(size_t used) {
    return min_size(kept_unasked(used) + LOAD(demand.swings) * KEPT_FOR_A_SWING,
                    A_FEW_MIB + kept_for_other_threads() / 2);
}

/* Only slots are known to be touched, so only the free memory among them may grow with the heap.
 * Its release takes a call for every few pages, and splits huge pages. So a heap of small slots
 * that is on its way down keeps more, in case the program is about to free the rest. */
#define SMALL_HEAP (2 * MIB)
#define SMALL_SLOT 256
#define TIMES_ON_THE_WAY_DOWN 6

/* A large slot may be a buffer of which little is used. */
static size_t slot_bytes(size_t most_of_each) {
    size_t count = ledger_total(SLOT_COUNT) / SLOT_WEIGHT;
    size_t live = less_bins(ledger_total(USED_SLOTS));
    return excess(min_size(live, count * most_of_each), SMALL_HEAP);
}

static size_t kept_among_slots(size_t used) {
    return slot_bytes(SMALLEST_PAGE) +
           min_size(TIMES_ON_THE_WAY_DOWN * slot_bytes(SMALL_SLOT), below_peak(used));
}

/* A thread's bins earn their depth by thousands of calls. This is the largest block, and more. */
#define ONE_CACHE (LARGEST_CACHED + A_FEW_MIB)
#define ALL_CACHES (2 * ONE_CACHE)

/* Records and indexes that nothing needs just now, beyond a share of what they describe. */
#define SPARE_BOOKKEEPING (512 * KIB)
#define SPARES_SHARE 16

static Bounds automatic_bounds(size_t used) {
    size_t needed = needed_again(used);
    /* They are released a huge page at a time. */
    size_t pages = kept_unasked(used) + needed + min_size(needed, HUGE_PAGE_SIZE);
    size_t loose = min_size(kept_for_loops(used), pages) + needed_for_churn(used);
    loose = has_clock() ? max_size(loose, needed) : loose;
    size_t among_slots = kept_among_slots(used);
    size_t in_newest_huge_page = min_size(excess(used, SMALL_HEAP), HUGE_PAGE_SIZE);
    return (Bounds){
        .caches = ALL_CACHES,
        .slabs = KEPT_FOR_THE_FIRST_THREAD + kept_for_other_threads() + among_slots,
        .spares = SPARE_BOOKKEEPING + (ledger_total(USED_SLOTS) + needed) / SPARES_SHARE,
        .indexes = SPARE_BOOKKEEPING + used / 2,
        .loose = loose,
        .idle = loose + in_newest_huge_page + excess(among_slots, ledger_total(IN_SLABS)),
        .pages = pages,
    };
}

/* What M_TRIM_THRESHOLD leaves to each thread's bins, and again to its slabs. */
#define WORKING_MEMORY (2 * MIB)
#define UNBOUNDED (SIZE_MAX / 8)

static Bounds bounds_for_threshold(size_t threshold, size_t used) {
    if (threshold == NEVER_TRIM)
        return (Bounds){UNBOUNDED, UNBOUNDED, UNBOUNDED, UNBOUNDED,
                        UNBOUNDED, UNBOUNDED, UNBOUNDED};
    Bounds bounds = automatic_bounds(used);
    bounds.slabs = min_size(bounds.slabs, arenas_threads() * WORKING_MEMORY) + threshold;
    bounds.loose = bounds.idle = threshold;
    bounds.pages = min_size(bounds.pages, less_bins(used) / 2);
    return bounds;
}

/* The part of MM_RETAIN that is left for the records which describe that memory. */
#define RECORDS_SHARE 10

/* Each kind may have half of what those before it leave, and the pages have the rest. */
static Bounds bounds_for_all(size_t all) {
    all -= all / RECORDS_SHARE;
    size_t beside_caches =
        excess(all, ledger_total(PARKED) + ledger_total(IN_SPARES) + ledger_total(IN_CACHES));
    size_t beside_slabs = excess(beside_caches, ledger_total(IN_SLABS));
    size_t pages = excess(beside_slabs, ledger_total(IN_INDEXES));
    return (Bounds){all / 2, beside_caches / 2, all / SPARES_SHARE, beside_slabs / 2, pages, pages,
                    0};
}

static Bounds bounds_now(void) {
    size_t threshold = LOAD(trim_threshold);
    size_t used = ledger_used_by_any();
    return LOAD(options.retain) != RETAIN_AUTOMATIC ? bounds_for_all(LOAD(options.retain))
           : threshold != NO_TRIM_THRESHOLD         ? bounds_for_threshold(threshold, used)
                                                    : automatic_bounds(used);
}

/* A chosen bound below this has no room for the unused end of a huge page. */
#define LEAST_BOUND_FOR_HUGE_PAGES (4 * MIB)

/* By how much an account may be ahead of the truth, and sweeping goes below its bound. */
#define MOST_SLACK (128 * KIB)

#define PARKED_SHARE 8

/* What the layers below have to know of the bounds. */
static void set_limits(void) {
    size_t threshold = LOAD(trim_threshold);
    size_t chosen = min_size(LOAD(options.retain), threshold);
    size_t for_cache = max_size(chosen / 4, min_size(LOAD(options.retain) / 4, WORKING_MEMORY));
    STORE(depth_limit, min_size(for_cache, ONE_CACHE));
    STORE(parking_limit, chosen / PARKED_SHARE);
    STORE(huge_pages_are_wanted,
          options.huge_pages != HUGE_PAGES_OFF && chosen >= LEAST_BOUND_FOR_HUGE_PAGES);
    STORE(heaps_keep_reserves, threshold == NEVER_TRIM);
    /* Some hundred accounts may each be ahead by this much. */
    size_t slack = min_size(LOAD(options.retain) / 256, threshold / 64 + 8 * KIB);
    STORE(ledger.most_slack, min_size(slack, MOST_SLACK));
}

/* 3. Keeping the bounds.
 *
 * They move no faster than the program allocates and frees, so a call's work is in proportion to
 * what it has freed. Any number of threads may do this at once. */

/* About a millisecond of them. */
#define SWEEPS_IN_A_STEP 32
#define SPARES_IN_A_STEP 512

static bool is_strict(void) {
    return LOAD(options.retain) != RETAIN_AUTOMATIC;
}

/* A total that could not be brought down is left alone until it grows. */
static size_t stuck_at[ITEMS];

static bool is_over(Item item, size_t bound) {
    size_t total = ledger_total(item);
    if (total <= bound && LOAD(stuck_at[item]) != 0)
        STORE(stuck_at[item], 0);
    return total > max_size(bound, LOAD(stuck_at[item]));
}

static void note_outcome(Item item, size_t bound) {
    size_t total = ledger_total(item);
    STORE(stuck_at[item], total > bound ? total + LOAD(ledger.most_slack) : 0);
}

/* A sandbox may kill for that system call, so it is only for threads that hold much. */
#define WORTH_A_BARRIER (32 * MIB)

static size_t held_by_threads(void) {
    return ledger_total(IN_SLABS) + ledger_total(IN_CACHES);
}

static bool is_worth_a_barrier(void) {
    return held_by_threads() > WORTH_A_BARRIER;
}

static bool are_caches_within(size_t bound) {
    return ledger_total(IN_CACHES) <= bound;
}

static bool sweep_down_to(size_t goal) {
    return reclaim_slabs(goal, is_strict() ? SIZE_MAX : SWEEPS_IN_A_STEP);
}

static void bound_caches(size_t bound) {
    if (is_strict())
        caches_take_all();
    else
        caches_take_until(are_caches_within, bound, is_worth_a_barrier());
    note_outcome(IN_CACHES, bound);
}

/* Slots in bins keep their pages. Sweeping costs the threads less than losing those. */
static void bound_slabs(size_t bound) {
    size_t goal = excess(bound, LOAD(ledger.most_slack));
    if (!sweep_down_to(goal) && ledger_total(IN_SLABS) > bound) {
        if (is_strict()) {
            caches_take_all();
            reclaim_all_slabs();
        } else {
            caches_take_until(sweep_down_to, goal, is_worth_a_barrier());
            sweep_down_to(goal);
        }
    }
    note_outcome(IN_SLABS, bound);
}

/* Releases one huge page's worth if a bound asks for it, and returns whether it did. */
static bool bound_pages(Bounds bounds) {
    size_t idle = excess(ledger_total(IDLE), ledger_total(IN_INDEXES));
    size_t loose = excess(idle, ledger_total(IN_HUGE_PAGES));
    size_t lazy = ledger_total(LAZY);
    bool is_unneeded = idle + lazy > bounds.pages;
    Queues queues = (loose > bounds.loose ? 1 << QUEUE_LOOSE : 0) |
                    (idle > bounds.idle ? 1 << QUEUE_LOOSE | 1 << QUEUE_IN_HUGE_PAGE : 0);
    if (!queues && is_unneeded && lazy > 0)
        queues = lazy > bounds.pages ? ALL_QUEUES : 1 << QUEUE_LAZY;
    Release release;
    if (!queues || !reclaim_pages(queues, SIZE_MAX, is_unneeded ? PAGE_CLEAN : PAGE_LAZY, &release))
        return false;
    if (is_unneeded)
        add_to(&demand.current.released, release.bytes);
    else
        observe_laziness(lazy);
    ATOMIC_ADD(ledger.now, 1);
    caches_look_up_soon();
    return true;
}

/* Each of these frees memory for those after it. */
static void keep_bounds(void) {
    Bounds bounds = bounds_now();
    if (UNLIKELY(is_over(IN_CACHES, bounds.caches))) {
        bound_caches(bounds.caches);
        bounds = bounds_now();
    }
    if (UNLIKELY(is_over(IN_SLABS, bounds.slabs))) {
        bound_slabs(bounds.slabs);
        bounds = bounds_now();
    }
    while (UNLIKELY(ledger_total(IN_SPARES) > bounds.spares) && reclaim_spares(SPARES_IN_A_STEP)) {
    }
    if (UNLIKELY(is_over(IN_INDEXES, bounds.indexes)))
        reclaim_indexes();
    while (UNLIKELY(bound_pages(bounds)))
        bounds = bounds_now();
}

/* 4. The lapse.
 *
 * Pages that have lain unused for a whole period are released. Whether slabs, caches and parked
 * blocks are in use cannot be seen, so if they hold much they give it up once a period, and the
 * busy get it back. */

/* Slabs are swept after one period, and their pages lapse after two more. */
#define QUIET_PERIODS 3

/* About a millisecond of releasing. */
#define EFFORT_OF_A_STEP 2048
#define MILLISECONDS_FOR_A_STEP 64 /* since the last */
#define MOST_STEPS 32
#define SWEEPS_IN_A_PERIOD 256
#define BLOCKS_SWEPT_IN_A_STEP 16384

/* A busy thread may begin to poll at any moment. So the more that could lapse, the fewer calls it
 * makes between looks at the clock. */
#define MOST_CALLS_BETWEEN_LOOKS 1024
#define FEWEST_CALLS_BETWEEN_LOOKS 16
#define BYTES_TIMES_CALLS (512 * MIB)

uint64_t retention_deadline = NEVER;

Lock lapse_lock;
static struct {
    uint64_t period_end;  /* NEVER while there is nothing to watch */
    size_t period_start;  /* in the ledger's time */
    size_t quiet_periods; /* since a call last changed the ledger */
    size_t unused_before; /* pages that were last used before then are being released */
    size_t sweeps_left;
    Heap *next_to_sweep; /* of those that may have parked blocks */
    uint64_t last_step;
} lapse = {.period_end = NEVER};

/* A bound that the program has chosen is also its wish to keep that much. */
static bool lapses_all(void) {
    return is_automatic() || (has_clock() && LOAD(trim_threshold) != NEVER_TRIM);
}

static bool has_lapse_work(void) {
    return lapse.unused_before > 0 || lapse.sweeps_left > 0 || lapse.next_to_sweep;
}

static bool may_lapse(void) {
    return ledger_retained() > A_FEW_MIB || LOAD(demand.learned) > 0 ||
           LOAD(demand.current.released) > 0 || LOAD(demand.last.released) > 0;
}

static void begin_period(uint64_t now) {
    STORE(lapse.period_end, now + PERIOD_MILLISECONDS);
    lapse.period_start = ATOMIC_ADD(ledger.now, 1);
}

static void end_period(uint64_t now) {
    /* With no call for a further period, nothing was needed in that one. */
    bool has_slept = now >= lapse.period_end + PERIOD_MILLISECONDS;
    age_demand();
    if (has_slept)
        age_demand();
    lapse.last_step = has_lapse_work() ? lapse.last_step : now;
    lapse.unused_before = has_slept ? ATOMIC_ADD(ledger.now, 1) : lapse.period_start;
    if (lapses_all() && held_by_threads() > A_FEW_MIB) {
        caches_close();
        lapse.sweeps_left = SWEEPS_IN_A_PERIOD;
    }
    if (lapses_all() && ledger_total(PARKED) > LEAST_UNASKED && !lapse.next_to_sweep)
        lapse.next_to_sweep = registry_newest();
    if (ATOMIC_ADD(lapse.quiet_periods, 1) <= QUIET_PERIODS && may_lapse())
        begin_period(now);
    else
        STORE(lapse.period_end, NEVER);
}

static void lapse_one_step(void) {
    Queues queues = lapses_all() ? ALL_QUEUES : 1 << QUEUE_LAZY;
    for (size_t effort = 0; lapse.unused_before > 0 && effort < EFFORT_OF_A_STEP;) {
        Release release;
        if (ledger_free_pages() <= LEAST_UNASKED ||
            !reclaim_pages(queues, lapse.unused_before, PAGE_CLEAN, &release)) {
            lapse.unused_before = 0;
            return;
        }
        take_from(&demand.learned, release.bytes);
        effort += release.effort;
    }
    if (lapse.unused_before == 0 && lapse.sweeps_left > 0)
        lapse.sweeps_left = reclaim_slabs(0, 1) ? lapse.sweeps_left - 1 : 0;
    else if (lapse.unused_before == 0)
        lapse.next_to_sweep = reclaim_parked(lapse.next_to_sweep, BLOCKS_SWEPT_IN_A_STEP);
}

/* Needs the lock. Returns when it is next due. */
static uint64_t let_lapse(void) {
    uint64_t now = kernel_milliseconds();
    if (now >= lapse.period_end)
        end_period(now);
    /* A process that seldom calls takes longer steps, or it would never be done. */
    size_t steps = min_size(1 + (now - lapse.last_step) / MILLISECONDS_FOR_A_STEP, MOST_STEPS);
    lapse.last_step = now;
    for (; steps > 0 && has_lapse_work(); steps--)
        lapse_one_step();
    return has_lapse_work() ? now : lapse.period_end;
}

static void pace_looks(void) {
    size_t at_stake = excess(ledger_retained(), A_FEW_MIB + 2 * kept_for_other_threads());
    size_t calls =
        max_size(BYTES_TIMES_CALLS >> floor_log2(at_stake + 1), FEWEST_CALLS_BETWEEN_LOOKS);
    calls = min_size(calls, MOST_CALLS_BETWEEN_LOOKS);
    if (calls != LOAD(most_calls_between_looks))
        STORE(most_calls_between_looks, calls);
}

static void watch_if_needed(void) {
    if (LOAD(lapse.quiet_periods) != 0)
        STORE(lapse.quiet_periods, 0);
    bool is_watched =
        LOAD(lapse.period_end) != NEVER && (LOAD(retention_deadline) != NEVER || has_clock());
    if (LIKELY(is_watched || !may_lapse()))
        return;
    lock_acquire(&lapse_lock);
    begin_period(kernel_milliseconds());
    if (has_clock())
        event_signal(LOAD(clock_thread.wake_up));
    else
        STORE(retention_deadline, has_lapse_work() ? 0 : lapse.period_end);
    lock_release(&lapse_lock);
}

NOINLINE void retention_enforce(void) {
    bool is_active = ledger_has_changed;
    uint64_t deadline = LOAD(retention_deadline);
    if (deadline != NEVER && kernel_milliseconds() >= deadline && lock_try(&lapse_lock)) {
        STORE(retention_deadline, has_clock() ? NEVER : let_lapse());
        lock_release(&lapse_lock);
        caches_look_up_soon();
    }
    observe_demand(ledger_used_by_any());
    keep_bounds();
    pace_looks();
    if (is_active)
        watch_if_needed();
    ledger_has_changed = false;
}

uint64_t retention_tend(void) {
    lock_acquire(&lapse_lock);
    bool ends_period = kernel_milliseconds() >= lapse.period_end;
    uint64_t due = let_lapse();
    lock_release(&lapse_lock);
    /* This thread is in no call, so it can afford to reach those that sleep. */
    if (ends_period && lapses_all() && held_by_threads() > A_FEW_MIB)
        caches_take_all();
    keep_bounds();
    return due == NEVER ? NEVER : excess(due, kernel_milliseconds());
}

void retention_set_clock(Event *wake_up) {
    if (wake_up)
        STORE(clock_thread.wake_up, wake_up);
    STORE_RELEASE(clock_thread.era, wake_up ? lock_current_era() : 0);
    STORE(retention_deadline, wake_up ? NEVER : 0);
}

static void follow_new_bounds(void) {
    set_limits();
    if (ledger_total(PARKED) > LOAD(parking_limit))
        reclaim_parked(registry_newest(), SIZE_MAX);
    for (Item item = 0; item < ITEMS; item++)
        STORE(stuck_at[item], 0);
    ledger_has_changed = true;
    retention_enforce();
}

void retention_set_trim_threshold(size_t bytes) {
    STORE(trim_threshold, bytes);
    if (bytes != NEVER_TRIM)
        caches_drain_own();
    follow_new_bounds();
}

/* Bins keep the depth that they have earned under the old bound, until they are emptied. */
void retention_set_bound(size_t bytes) {
    STORE(options.retain, bytes);
    caches_close();
    follow_new_bounds();
}

void retention_start(void) {
    set_limits();
    pace_looks();
}
