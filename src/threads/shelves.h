/* The slabs that one thread owns, sorted onto shelves by class and by how useful they are.
 * Every function needs the owner's lock, which the fast path never takes. */
#pragma once

#include "threads/bins.h"

typedef enum Shelf {
    SHELF_FULL,    /* no list: there is nothing to get from these */
    SHELF_PARTIAL, /* used first, so that sparse slabs get the chance to empty */
    SHELF_REMOTE,  /* with frees from other threads to collect */
    SHELF_SPARSE,  /* at least half of the slots are available */
} Shelf;

#define SHELF_LISTS SHELF_SPARSE

typedef struct ClassState {
    List shelves[SHELF_LISTS];
    uint32_t bytes_from_core; /* served before the class was given its first slab */
    uint32_t overflows;       /* of the stack, since it last ran empty */
} ClassState;

struct SlabOwner {
    Bins bins;
    Lock lock;
    bool is_thread; /* false for the owner of the orphans, which has no stacks */
    List slabs;
    uint64_t crowded_classes; /* bit n - 1: class n may have slabs to spare */
    ClassState classes[CLASS_COUNT];
};

static inline List *shelf_list(SlabOwner *owner, size_t size_class, Shelf shelf) {
    return &owner->classes[size_class].shelves[shelf - 1];
}

static inline Slab *shelf_first(SlabOwner *owner, size_t size_class, Shelf shelf) {
    Link *link = shelf_list(owner, size_class, shelf)->first;
    return link ? CONTAINER_OF(link, Slab, shelved) : NULL;
}

static inline Shelf shelf_for(const Slab *slab) {
    if (LOAD(slab->has_remote))
        return SHELF_REMOTE;
    if (slab->available == 0)
        return SHELF_FULL;
    return 2 * slab->available >= slab->slots ? SHELF_SPARSE : SHELF_PARTIAL;
}

/* With this many sparse or uncollected slabs, a class is not just between two bursts of use. */
#define CROWDED_SHELF 16

void shelves_move(SlabOwner *owner, Slab *slab, Shelf shelf);

/* Lets the owner's frees into this slab take the fast path, if they may. */
void shelves_retag(SlabOwner *owner, const Slab *slab);

void shelves_add(SlabOwner *owner, Slab *slab);
void shelves_remove(SlabOwner *owner, Slab *slab);
void shelves_destroy(SlabOwner *owner, Slab *slab);

/* After the slab's counts have changed: shelves it anew, or returns it to the core if it is empty.
 */
static inline void shelves_update(SlabOwner *owner, Slab *slab) {
    if (slab->taken == 0) {
        shelves_destroy(owner, slab);
    } else if (shelf_for(slab) != slab->shelf) {
        shelves_move(owner, slab, shelf_for(slab));
    }
}

/* Collects the slab's remote frees. It stays, even if that leaves it empty. */
void shelves_collect(SlabOwner *owner, Slab *slab);

/* Collects a whole class, and returns the slabs that are then empty to the core. */
void shelves_collect_class(SlabOwner *owner, size_t size_class);

/* Locks whoever owns the slab now. NULL if the frame is no slab any more. Needs no lock. */
SlabOwner *shelves_lock_owner(const Slab *slab, bool *held);
