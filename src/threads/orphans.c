#include "threads/orphans.h"

SlabOwner orphans;

/* Bit n - 1: class n may have an orphan with room. Read without the lock. */
static uint64_t classes_on_offer;

static void transfer(SlabOwner *from, SlabOwner *to, Slab *slab) {
    shelves_remove(from, slab);
    slab_collect(slab);
    shelves_add(to, slab);
}

void orphans_inherit(SlabOwner *owner) {
    bool owner_held = lock_acquire(&owner->lock);
    bool held = lock_acquire(&orphans.lock);
    while (owner->slabs.first) {
        Slab *slab = CONTAINER_OF(owner->slabs.first, Slab, owned);
        slab_recount(slab);
        transfer(owner, &orphans, slab);
        STORE(classes_on_offer, LOAD(classes_on_offer) | bit_of(slab->size_class - 1U));
        shelves_update(&orphans, slab);
    }
    lock_release(&orphans.lock, held);
    lock_release(&owner->lock, owner_held);
}

void orphans_adopt(SlabOwner *heir, Slab *slab) {
    bool heir_held = lock_acquire(&heir->lock);
    bool held = lock_acquire(&orphans.lock);
    if (slab_owner(slab) == &orphans) {
        transfer(&orphans, heir, slab);
        shelves_update(heir, slab);
    }
    lock_release(&orphans.lock, held);
    lock_release(&heir->lock, heir_held);
}

Slab *orphans_adopt_any(SlabOwner *heir, size_t size_class) {
    if (!(LOAD(classes_on_offer) & bit_of(size_class - 1)))
        return NULL;
    bool held = lock_acquire(&orphans.lock);
    Slab *slab = NULL;
    for (Shelf shelf = SHELF_PARTIAL; shelf <= SHELF_SPARSE && !slab; shelf++)
        slab = shelf_first(&orphans, size_class, shelf);
    if (slab)
        transfer(&orphans, heir, slab);
    else if (orphans.slabs.count == 0) /* otherwise a full one may yet be freed into */
        STORE(classes_on_offer, 0);
    lock_release(&orphans.lock, held);
    return slab;
}

void orphans_tidy(void) {
    bool held = lock_acquire(&orphans.lock);
    for (size_t size_class = 1; size_class < CLASS_COUNT && orphans.slabs.first; size_class++)
        shelves_collect_class(&orphans, size_class);
    lock_release(&orphans.lock, held);
}
