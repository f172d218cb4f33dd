#include "memory/ledger.h"

#include "memory/cgroup.h"

#define AUTOMATIC_BOUND (64 * MIB)
#define CONTAINER_SHARE 8
#define SPARE_AT_PEAK (512 * KIB)
#define MOST_SPARE_AT_PEAK (4 * MIB)
#define SPARE_SHARE 64
#define MOST_SLACK (128 * KIB)

/* What M_TRIM_THRESHOLD leaves to each thread's cache, and again to the slabs behind it. */
#define WORKING_MEMORY (2 * MIB)

Ledger ledger;

void ledger_start(void) {
    bool is_automatic = options.retain == RETAIN_AUTOMATIC;
    ledger.container_bound = is_automatic ? cgroup_limit() / CONTAINER_SHARE : SIZE_MAX;
    ledger.most_slack =
        min_size(MOST_SLACK, min_size(options.retain, ledger.container_bound) / 256);
    ledger.trim_threshold = NO_TRIM_THRESHOLD;
}

void ledger_set_trim_threshold(size_t bytes) {
    STORE(ledger.trim_threshold, bytes);
    STORE(ledger.most_slack, min_size(MOST_SLACK, bytes / 64 + 8 * KIB));
    STORE(ledger.is_due, true);
    if (ledger_has_background())
        event_signal(&ledger.background_has_work);
}

bool ledger_is_timed(void) {
    return ledger_has_background() && LOAD(ledger.trim_threshold) != NEVER_TRIM;
}

static size_t in_any_use(void) {
    return ledger_total(IN_USE) + ledger_total(IN_PRIVATE_USE);
}

static size_t below_peak(void) {
    return excess(LOAD(ledger.peak_any_use), in_any_use());
}

/* Free pages are kept for the program to come back to, and not to raise its peak. */
static size_t worth_keeping(size_t in_use) {
    size_t ahead = (ledger_has_background() ? 3 : 1) * HUGE_PAGE_SIZE;
    size_t needed_again =
        min_size(excess(LOAD(ledger.regrown_to), in_use), below_peak() + reuse_learned());
    return max_size(below_peak(), needed_again) + ahead +
           clamp_size(reuse_learned(), SPARE_AT_PEAK, MOST_SPARE_AT_PEAK) + in_use / SPARE_SHARE;
}

Bounds ledger_bounds(void) {
    size_t in_use = in_any_use();
    size_t all = options.retain;
    size_t lazy = 0;
    if (all == RETAIN_AUTOMATIC) {
        all = ledger_has_background() ? SIZE_MAX : max_size(AUTOMATIC_BOUND, in_use / 2);
        all = min_size(all, ledger.container_bound);
        lazy = min_size(reuse_learned(), ledger.container_bound - all);
    }
    all -= all / 10; /* for the records that describe that memory */
    size_t threshold = LOAD(ledger.trim_threshold);
    if (threshold != NO_TRIM_THRESHOLD)
        return (Bounds){all + threshold, threshold,
                        WORKING_MEMORY + ledger_total(IN_CACHES) + threshold,
                        min_size(lazy, excess(in_use, ledger_total(IN_CACHES)) / 2)};
    size_t pages = options.retain == RETAIN_AUTOMATIC ? worth_keeping(in_use) : all;
    return (Bounds){all, min_size(all, pages), all,
                    min_size(lazy, excess(pages, min_size(all, ledger_total(IDLE))))};
}

void ledger_note_growth(size_t bytes) {
    if (reuse_note_growth(min_size(bytes, below_peak())))
        raise_to(&ledger.regrown_to,
                 in_any_use() + ledger_total(IDLE) + ledger_total(LAZY) + bytes);
}

size_t ledger_overshoot(void) {
    Bounds bounds = ledger_bounds();
    /* Pages become lazy a huge page at a time. */
    size_t lazy = excess(ledger_total(LAZY), bounds.lazy + min_size(bounds.lazy, HUGE_PAGE_SIZE));
    return max_size(max_size(excess(ledger_bounded(), bounds.all), lazy),
                    max_size(excess(ledger_total(IDLE), bounds.idle),
                             excess(ledger_total(IN_SLABS), bounds.in_slabs)));
}

static size_t least_bound(void) {
    return min_size(options.retain, min_size(AUTOMATIC_BOUND, ledger.container_bound));
}

static size_t idle_allowance(void) {
    return min_size(least_bound(), LOAD(ledger.trim_threshold));
}

size_t ledger_cache_bound(void) {
    return max_size(idle_allowance() / (idle_allowance() < AUTOMATIC_BOUND ? 4 : 2),
                    min_size(least_bound() / 4, WORKING_MEMORY));
}

bool ledger_allows_reserves(void) {
    return idle_allowance() >= 4 * MIB;
}

size_t ledger_lapsing(void) {
    return ledger_is_timed() ? ledger_retained() : ledger_total(IDLE) + ledger_total(LAZY);
}

static void watch_lapsing(void) {
    if (reuse_is_watching()) {
        reuse_note_level(ledger_lapsing());
    } else if (UNLIKELY(ledger_is_timed()) && ledger_retained() > LOAD(ledger.resting)) {
        reuse_begin_period(ledger_retained());
        event_signal(&ledger.background_has_work);
    }
}

void ledger_change(Item item, size_t from, size_t to) {
    size_t *total = &ledger.totals[item];
    if (libc_is_single_threaded())
        *total += to - from;
    else
        __atomic_add_fetch(total, to - from, __ATOMIC_SEQ_CST);
    if (item == IN_USE && to > from)
        raise_to(&ledger.peak_use, LOAD(*total));
    if (item >= IN_USE && to > from)
        raise_to(&ledger.peak_any_use, in_any_use());
    if (item <= LAZY)
        watch_lapsing();
    /* Less of what is retained can break no bound. */
    if (item < IN_USE && to < from)
        return;
    size_t overshoot = ledger_overshoot();
    if (overshoot > LOAD(ledger.tolerated))
        __atomic_store_n(&ledger.is_due, true, __ATOMIC_SEQ_CST);
    else if (overshoot == 0 && LOAD(ledger.tolerated) > 0)
        STORE(ledger.tolerated, 0);
}
