/* The one account of the memory that the process keeps without using it, and the bounds on that.
 *
 * Every resident page that holds nothing live is counted under one of three items, by whoever has
 * it: a heap, or an owner of slabs. The ledger may count too much, but never too little. It only
 * says when something is due; process/retention.c acts. */
#pragma once

#include "options/options.h"

typedef enum Item {
    IDLE,      /* free pages that any thread can release under their heap's lock */
    IN_SLABS,  /* free bytes of slabs whose pages have not been looked at */
    IN_CACHES, /* the bins at their capacity, and the threads' tables */
    RETAINED_ITEMS,
    DIRTY = RETAINED_ITEMS, /* all that may be resident, in use or not */
    REFAULTED,              /* ever used again after a release */
    IN_USE,                 /* blocks of the process heap */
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
    /* These change seldom and are read often, so they have a cache line of their own. */
    _Alignas(64) bool is_due;
    size_t most_slack;
    size_t leeway;     /* by how much the bounds could not be kept at the last try */
    unsigned squeezes; /* how often the bounds have had to be enforced */
    size_t trim_threshold;
} Ledger;

extern Ledger ledger HIDDEN;

#define NO_TRIM_THRESHOLD SIZE_MAX
#define NEVER_TRIM (SIZE_MAX / 8)

void ledger_start(void);
void ledger_set_trim_threshold(size_t bytes);

static inline size_t ledger_total(Item item) {
    return LOAD(ledger.totals[item]);
}

static inline size_t ledger_retained(void) {
    return ledger_total(IDLE) + ledger_total(IN_SLABS) + ledger_total(IN_CACHES);
}

/* Changes a total directly, for memory that has no account. */
void ledger_change(Item item, size_t from, size_t to);

/* The totals are contended, so an account posts somewhat more than it has, and stays quiet while
 * that is neither too little nor far too much. */
static ALWAYS_INLINE void ledger_post(Account *account, Item item, size_t amount) {
    size_t slack = min_size(amount / 2, LOAD(ledger.most_slack));
    size_t posted = account->posted[item];
    if (posted - amount > 2 * slack) {
        STORE(account->posted[item], amount + (item < RETAINED_ITEMS ? slack : 0));
        ledger_change(item, posted, account->posted[item]);
    }
}

typedef struct Bounds {
    size_t retained;
    size_t idle;
    size_t in_slabs;
} Bounds;

Bounds ledger_bounds(void);

/* By how much the worst of the bounds is passed. */
size_t ledger_overshoot(void);

/* How much one thread's bins may hold. */
size_t ledger_cache_bound(void);

/* Whether enough may be retained for memory to be made resident ahead of its use. */
bool ledger_allows_reserves(void);
