/* An owner has slabs: it is a thread, or the orphanage. It files each slab twice: on a shelf, by
 * what it has to offer, and on a roll, by what it may be keeping from the kernel. Any thread may
 * take an owner's lock, which every function here but the first three needs. */
#pragma once

#include "slabs/bins.h"

typedef enum Shelf { SHELF_NONE, SHELF_PARTIAL, SHELF_SPARSE, SHELF_REMOTE, SHELVES } Shelf;
typedef enum Roll { ROLL_NONE, ROLL_QUIET, ROLL_CHARGED, ROLL_FLAGGED, ROLLS } Roll;

/* So many sparse slabs of one class can be spared for others. */
#define CROWDED_SHELF 16

/* Who frees a class's slots, as far as the owner's thread has seen: see remote_is_expected. */
typedef enum Freer { FREER_UNKNOWN, FREER_OTHERS, FREER_SELF } Freer;

typedef struct ClassState {
    List shelves[SHELVES - 1];
    uint32_t shelved; /* read without the lock */
    uint8_t freer;    /* only the owner's thread uses this */
    bool is_flooded;  /* this and the rest describe the bin: see stacks.h */
    uint16_t flushed;
    uint32_t earned;
    Slot *base;
    uint16_t capacity;
    uint16_t room;
    uint16_t held_at_growth; /* of the arena */
} ClassState;

/* All zeros will do for an owner with no slabs and no stacks, so their pages can be released. */
typedef struct OwnerTables {
    Bin bins[CLASS_COUNT];
    ClassState classes[CLASS_COUNT];
} OwnerTables;

struct Owner {
    Lock lock;
    bool is_frozen;  /* a child of fork found it locked; its slabs are never used again */
    bool has_bins;   /* false for the orphanage */
    bool has_thread; /* which may be on the fast path at any moment */
    List rolls[ROLLS - 1];
    size_t slab_bytes;
    size_t charge; /* these three are sums over its slabs */
    size_t in_use;
    size_t blocks;
    size_t bin_charge;
    uint64_t crowded[(CLASS_COUNT + WORD_BITS - 1) / WORD_BITS]; /* classes with such a shelf */
    Account account;
    Bin *bins; /* these two point into its tables */
    ClassState *classes;
};

/* Gives a new owner its tables. False when there is no memory. */
bool owner_init(Owner *owner);

/* False, and not locked, if it is frozen. */
bool owner_lock(Owner *owner);

/* Locks the slab's owner, whoever that is by then. NULL if it has none, or a frozen one. */
Owner *owner_lock_of(const Slab *slab);

/* Also tells the ledger what has changed. */
void owner_unlock(Owner *owner);

static inline List *owner_shelf(Owner *owner, size_t size_class, Shelf shelf) {
    return &owner->classes[size_class].shelves[shelf - 1];
}

static inline List *owner_roll(Owner *owner, Roll roll) {
    return &owner->rolls[roll - 1];
}

static inline Slab *shelved_slab(Link *link) {
    return link ? CONTAINER_OF(link, Slab, shelved) : NULL;
}

static inline Slab *enrolled_slab(Link *link) {
    return link ? CONTAINER_OF(link, Slab, enrolled) : NULL;
}

void owner_add(Owner *owner, Slab *slab);

/* The slab still names its owner, so that no other thread ever sees it without one in a move. */
void owner_remove(Owner *owner, Slab *slab);

void owner_destroy(Owner *owner, Slab *slab);

/* Files a slab anew after a change in its state. */
void owner_refile(Owner *owner, Slab *slab);

/* Sets or clears its frames' tags, after a change in whether frees may take the fast path. */
void owner_retag(Owner *owner, const Slab *slab);

/* After slots have been taken or given back: it is no longer settled, and is filed anew. */
void owner_note_use(Owner *owner, Slab *slab);

/* The same, but it is destroyed if it is empty. */
static inline void owner_note_free(Owner *owner, Slab *slab) {
    if (slab->taken == 0 && slab->survivors == 0)
        owner_destroy(owner, slab);
    else
        owner_note_use(owner, slab);
}
