/* The one account of the memory that the process keeps without using it.
 *
 * Every resident page that holds nothing live is counted by whoever has it: a heap, an arena or a
 * cache. The ledger may count too much, but never too little. It only counts: the bounds are in
 * process/retention.c. */
#pragma once

#include "base/lock.h"

typedef enum Item {
    /* These six are the retained memory. */
    IDLE,      /* free pages that any thread can release */
    IN_SLABS,  /* free bytes of slabs that have not been swept */
    IN_CACHES, /* the bins at their depth */
    IN_SPARES, /* the records of slabs that are gone */
    PARKED,    /* the room for small freed blocks that private heaps have not merged */
    LAZY,      /* free pages that the kernel may take */

    IN_HUGE_PAGES, /* the part of IDLE that lies in huge pages which are partly used */
    IN_INDEXES,    /* the part of IDLE that is indexes for alignments */

    /* And these are in use. */
    SLOT_COUNT, /* times SLOT_WEIGHT, so that it is posted about as often as their bytes */
    USED_SLOTS,
    USED_BLOCKS,
    USED_PRIVATELY,
    ITEMS
} Item;

#define SLOT_WEIGHT 256

/* What one party has added to the totals. Its own lock protects it. */
typedef struct Account {
    size_t posted[ITEMS];
} Account;

typedef struct Ledger {
    /* These change seldom and are read often, so they have a cache line of their own. */
    _Alignas(64) size_t now; /* orders pages by their last use; the policy advances it */
    size_t most_slack;
    _Alignas(64) size_t totals[ITEMS];
    size_t regrown; /* pages that were released and are used again, since the policy last looked */
    size_t peak_use;
    size_t peak_any_use; /* with private heaps */
} Ledger;

extern Ledger ledger HIDDEN;

/* Whether this thread has changed a total, and so has to see to the bounds as its call ends. */
extern THREAD_LOCAL bool ledger_has_changed;

static inline size_t ledger_total(Item item) {
    return LOAD(ledger.totals[item]);
}

static inline size_t ledger_free_pages(void) {
    return ledger_total(IDLE) + ledger_total(LAZY);
}

static inline size_t ledger_retained(void) {
    return ledger_free_pages() + ledger_total(IN_SLABS) + ledger_total(IN_CACHES) +
           ledger_total(IN_SPARES) + ledger_total(PARKED);
}

/* By the process heap. */
static inline size_t ledger_used(void) {
    return ledger_total(USED_BLOCKS) + ledger_total(USED_SLOTS);
}

static inline size_t ledger_used_by_any(void) {
    return ledger_used() + ledger_total(USED_PRIVATELY);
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
    if (LIKELY(posted - amount <= 2 * slack))
        return;
    amount += item == USED_BLOCKS ? 0 : slack;
    /* A child that is forked in between takes out no more than is in the total. */
    STORE(account->posted[item], min_size(posted, amount));
    ledger_change(item, posted, amount);
    STORE_RELEASE(account->posted[item], amount);
}
