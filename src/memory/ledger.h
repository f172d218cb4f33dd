/* The one account of the memory that the process keeps without using it, and the bounds on that.
 *
 * Every resident page that holds nothing live is counted by whoever has it: a heap, an arena or a
 * cache. The ledger may count too much, but never too little. It only says when something is due;
 * process/retention.c acts. */
#pragma once

#include "base/lock.h"
#include "memory/kernel.h"
#include "memory/reuse.h"
#include "options/options.h"

typedef enum Item {
    IDLE,      /* free pages that any thread can release under their heap's lock */
    IN_SLABS,  /* free bytes of slabs that have not been swept */
    IN_CACHES, /* the bins at their depth, and spare records */
    BOUNDED_ITEMS,
    LAZY = BOUNDED_ITEMS, /* free pages beyond the bound, which the kernel may take: see reuse.h */
    IN_USE,               /* blocks of the process heap */
    IN_PRIVATE_USE,
    ITEMS
} Item;

/* What one party has added to the totals. Its own lock protects it. */
typedef struct Account {
    size_t posted[ITEMS];
} Account;

typedef struct Ledger {
    size_t totals[ITEMS];
    size_t peak_use;
    size_t peak_any_use; /* with private heaps */
    /* These change seldom and are read often, so they have a cache line of their own. */
    _Alignas(64) bool is_due;
    uint32_t round;          /* the clock by which pages age */
    uint32_t background_era; /* in which the background thread runs, or 0 */
    Event background_has_work;
    size_t most_slack;
    size_t regrown_to; /* the most in use and free together, after pages were needed again */
    size_t tolerated;  /* by how much the bounds could not be kept at the last try */
    size_t trim_threshold;
    size_t container_bound;
    size_t resting; /* what the background thread leaves retained without waking */
} Ledger;

extern Ledger ledger HIDDEN;

#define NO_TRIM_THRESHOLD SIZE_MAX
#define NEVER_TRIM (SIZE_MAX / 8)

void ledger_start(void);
void ledger_set_trim_threshold(size_t bytes);

static inline size_t ledger_total(Item item) {
    return LOAD(ledger.totals[item]);
}

static inline size_t ledger_bounded(void) {
    return ledger_total(IDLE) + ledger_total(IN_SLABS) + ledger_total(IN_CACHES);
}

static inline size_t ledger_retained(void) {
    return ledger_bounded() + ledger_total(LAZY);
}

/* A child of fork has none until it has started its own. */
static inline bool ledger_has_background(void) {
    uint32_t era = LOAD(ledger.background_era);
    return era != 0 && era == LOAD(*lock_era);
}

/* Whether the call that is ending has to see to retention. */
static inline bool ledger_is_due(void) {
    return LOAD(ledger.is_due) ||
           (UNLIKELY(reuse_is_watching()) && !ledger_has_background() && reuse_period_is_over());
}

/* Changes a total directly, for memory that has no account. */
void ledger_change(Item item, size_t from, size_t to);

/* The totals are contended, so an account posts somewhat more than it has, and stays quiet while
 * that is neither too little nor far too much. */
static ALWAYS_INLINE void ledger_post(Account *account, Item item, size_t amount) {
    size_t posted = account->posted[item];
    if (posted == amount)
        return;
    size_t slack = min_size(amount / 2, LOAD(ledger.most_slack));
    if (posted - amount > 2 * slack) {
        size_t next = amount + (item < BOUNDED_ITEMS ? slack : 0);
        /* A child that is forked in between takes out what was posted, which must be in the total.
         */
        STORE(account->posted[item], min_size(posted, next));
        ledger_change(item, posted, next);
        STORE_RELEASE(account->posted[item], next);
    }
}

typedef struct Bounds {
    size_t all; /* of the bounded items together */
    size_t idle;
    size_t in_slabs;
    size_t lazy;
} Bounds;

Bounds ledger_bounds(void);

/* Whether the background thread releases by time, in place of the automatic bound. */
bool ledger_is_timed(void);

/* The memory that may lapse: see reuse.h. */
size_t ledger_lapsing(void);

/* A heap has made so many clean bytes dirty, and not yet posted their use. */
void ledger_note_growth(size_t bytes);

/* By how much the worst of the bounds is passed. */
size_t ledger_overshoot(void);

/* How much one thread's cache may hold. */
size_t ledger_cache_bound(void);

/* Whether enough may be retained for memory to be made resident ahead of its use. */
bool ledger_allows_reserves(void);
