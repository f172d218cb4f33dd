#include "threads/shelves.h"

void shelves_move(SlabOwner *owner, Slab *slab, Shelf shelf) {
    if (slab->shelf != SHELF_FULL)
        list_remove(shelf_list(owner, slab->size_class, slab->shelf), &slab->shelved);
    slab->shelf = shelf;
    if (shelf == SHELF_FULL)
        return;
    List *list = shelf_list(owner, slab->size_class, shelf);
    list_append(list, &slab->shelved);
    if (shelf != SHELF_PARTIAL && list->count >= CROWDED_SHELF)
        owner->crowded_classes |= bit_of(slab->size_class - 1U);
}

void shelves_retag(SlabOwner *owner, const Slab *slab) {
    bool is_plain = owner->is_thread && !slab->is_mixed && !LOAD(slab->has_remote);
    bin_tag_slab(slab, is_plain ? &owner->bins[slab->size_class] : NO_BIN);
}

void shelves_add(SlabOwner *owner, Slab *slab) {
    list_append(&owner->slabs, &slab->owned);
    shelves_move(owner, slab, shelf_for(slab));
    shelves_retag(owner, slab);
    STORE_RELEASE(slab->owner, owner);
}

void shelves_remove(SlabOwner *owner, Slab *slab) {
    shelves_move(owner, slab, SHELF_FULL);
    list_remove(&owner->slabs, &slab->owned);
}

void shelves_destroy(SlabOwner *owner, Slab *slab) {
    shelves_remove(owner, slab);
    bin_tag_slab(slab, NULL);
    slab_destroy(slab);
}

void shelves_collect(SlabOwner *owner, Slab *slab) {
    slab_collect(slab);
    shelves_retag(owner, slab);
    shelves_move(owner, slab, shelf_for(slab));
}

void shelves_collect_class(SlabOwner *owner, size_t size_class) {
    Slab *slab;
    while ((slab = shelf_first(owner, size_class, SHELF_REMOTE))) {
        shelves_collect(owner, slab);
        shelves_update(owner, slab);
    }
}

SlabOwner *shelves_lock_owner(const Slab *slab, bool *held) {
    /* Owners' records are never unmapped, so it is safe to lock one that is out of date. */
    SlabOwner *owner;
    while ((owner = slab_owner(slab))) {
        *held = lock_acquire(&owner->lock);
        if (slab_owner(slab) == owner)
            break;
        lock_release(&owner->lock, *held);
    }
    return owner;
}
