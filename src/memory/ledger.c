#include "memory/ledger.h"

#include <sys/single_threaded.h>

#define AUTOMATIC_BOUND (64 * MIB)
#define MOST_SLACK (128 * KIB)

/* What M_TRIM_THRESHOLD leaves to each thread's bins, and again to the slabs behind them. */
#define WORKING_MEMORY (2 * MIB)

Ledger ledger;

void ledger_start(void) {
    ledger.most_slack = min_size(MOST_SLACK, options.retain / 256);
    ledger.trim_threshold = NO_TRIM_THRESHOLD;
}

void ledger_set_trim_threshold(size_t bytes) {
    STORE(ledger.trim_threshold, bytes);
    STORE(ledger.most_slack, min_size(MOST_SLACK, bytes / 64 + 8 * KIB));
    STORE(ledger.is_due, true);
}

Bounds ledger_bounds(void) {
    size_t all = options.retain;
    if (all == RETAIN_AUTOMATIC)
        all = max_size(AUTOMATIC_BOUND, (ledger_total(IN_USE) + ledger_total(IN_PRIVATE_USE)) / 2);
    all -= all / 10; /* for the address map's description of that memory */
    size_t threshold = LOAD(ledger.trim_threshold);
    if (threshold == NO_TRIM_THRESHOLD)
        return (Bounds){all, all, all};
    return (Bounds){all + threshold, threshold,
                    WORKING_MEMORY + ledger_total(IN_CACHES) + threshold};
}

size_t ledger_overshoot(void) {
    Bounds bounds = ledger_bounds();
    return max_size(excess(ledger_retained(), bounds.retained),
                    max_size(excess(ledger_total(IDLE), bounds.idle),
                             excess(ledger_total(IN_SLABS), bounds.in_slabs)));
}

static size_t idle_allowance(void) {
    return min_size(min_size(options.retain, AUTOMATIC_BOUND), LOAD(ledger.trim_threshold));
}

size_t ledger_cache_bound(void) {
    return max_size(idle_allowance() / (idle_allowance() < AUTOMATIC_BOUND ? 4 : 2),
                    min_size(options.retain / 4, WORKING_MEMORY));
}

bool ledger_allows_reserves(void) {
    return idle_allowance() >= 4 * MIB;
}

void ledger_change(Item item, size_t from, size_t to) {
    size_t *total = &ledger.totals[item];
    if (__libc_single_threaded)
        *total += to - from;
    else
        __atomic_add_fetch(total, to - from, __ATOMIC_SEQ_CST);
    if (item == IN_USE && to > from)
        raise_to(&ledger.peak_use, LOAD(*total));
    /* Less in use lowers the bound; less of anything else, or more in use, can break none. */
    if ((item >= IN_USE) == (to > from))
        return;
    size_t overshoot = ledger_overshoot();
    if (overshoot > LOAD(ledger.leeway))
        __atomic_store_n(&ledger.is_due, true, __ATOMIC_SEQ_CST);
    else if (overshoot == 0 && LOAD(ledger.leeway) > 0)
        STORE(ledger.leeway, 0);
}
