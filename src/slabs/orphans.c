#include "slabs/orphans.h"

#include "slabs/remote.h"

static OwnerTables first_tables;
static Owner first_orphanage = {.bins = first_tables.bins, .classes = first_tables.classes};
static Owner *current = &first_orphanage;

Owner *orphanage(void) {
    return LOAD_ACQUIRE(current);
}

/* A frozen orphanage is replaced. NULL if there is no memory for that. */
static Owner *lock_orphanage(void) {
    Owner *orphans;
    while (!owner_lock(orphans = orphanage())) {
        Owner *fresh = kernel_map(sizeof(Owner));
        if (!fresh || !owner_init(fresh))
            return NULL;
        __atomic_compare_exchange_n(&current, &orphans, fresh, false, __ATOMIC_RELEASE,
                                    __ATOMIC_RELAXED);
    }
    return orphans;
}

static bool inherit_one(Owner *owner) {
    Slab *slab = NULL;
    for (Roll roll = ROLL_QUIET; !slab && roll < ROLLS; roll++)
        slab = enrolled_slab(owner_roll(owner, roll)->first);
    if (slab && slab->has_remote) {
        remote_collect(owner, slab);
        owner_note_free(owner, slab);
        return true;
    }
    Owner *orphans = slab ? lock_orphanage() : NULL;
    if (orphans) {
        owner_remove(owner, slab);
        owner_add(orphans, slab);
        owner_unlock(orphans);
    }
    return orphans != NULL;
}

void orphans_inherit(Owner *owner) {
    for (bool has_more = true; has_more && owner_lock(owner); owner_unlock(owner))
        has_more = inherit_one(owner);
}

static void hand_over(Owner *orphans, Owner *owner, Slab *slab) {
    if (slab->has_remote)
        remote_collect(orphans, slab);
    owner_remove(orphans, slab);
    owner_add(owner, slab);
}

void orphans_adopt_this(Owner *owner, Slab *slab) {
    Owner *orphans = lock_orphanage();
    if (!orphans)
        return;
    if (slab_owner(slab) == orphans)
        hand_over(orphans, owner, slab);
    owner_unlock(orphans);
}

Slab *orphans_adopt(Owner *owner, size_t size_class) {
    Owner *orphans = LOAD(orphanage()->classes[size_class].shelved) ? lock_orphanage() : NULL;
    if (!orphans)
        return NULL;
    Slab *slab = NULL;
    for (Shelf shelf = SHELF_PARTIAL; !slab && shelf < SHELVES; shelf++)
        slab = shelved_slab(owner_shelf(orphans, size_class, shelf)->first);
    if (slab)
        hand_over(orphans, owner, slab);
    owner_unlock(orphans);
    return slab;
}
