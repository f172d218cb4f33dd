#include "slabs/owner.h"

bool owner_init(Owner *owner) {
    OwnerTables *tables = kernel_map(sizeof *tables);
    if (tables)
        *owner = (Owner){.bins = tables->bins, .classes = tables->classes};
    return tables != NULL;
}

bool owner_lock(Owner *owner) {
    if (UNLIKELY(lock_acquire(&owner->lock))) {
        STORE(owner->is_frozen, true);
        owner->charge = owner->bin_charge = 0;
    }
    if (UNLIKELY(owner->is_frozen)) {
        owner_unlock(owner);
        return false;
    }
    return true;
}

/* Owners are never unmapped, so a stale pointer to one is safe to lock and check again. */
Owner *owner_lock_of(const Slab *slab) {
    for (Owner *owner; (owner = slab_owner(slab)) && owner_lock(owner); owner_unlock(owner))
        if (slab_owner(slab) == owner)
            return owner;
    return NULL;
}

void owner_unlock(Owner *owner) {
    ledger_post(&owner->account, IN_USE, owner->in_use);
    ledger_post(&owner->account, IN_SLABS, owner->charge);
    ledger_post(&owner->account, IN_BINS, owner->bin_charge);
    lock_release(&owner->lock);
}

static void shelve(Owner *owner, Slab *slab, Shelf shelf) {
    ClassState *state = &owner->classes[slab->size_class];
    if (slab->shelf != SHELF_NONE)
        list_remove(owner_shelf(owner, slab->size_class, slab->shelf), &slab->shelved);
    if (shelf != SHELF_NONE)
        list_append(owner_shelf(owner, slab->size_class, shelf), &slab->shelved);
    STORE(state->shelved, state->shelved + (shelf != SHELF_NONE) - (slab->shelf != SHELF_NONE));
    slab->shelf = (uint8_t)shelf;
    if (shelf == SHELF_SPARSE &&
        owner_shelf(owner, slab->size_class, shelf)->count == CROWDED_SHELF)
        bitmap_set(owner->crowded, slab->size_class, slab->size_class + 1U);
}

static void enrol(Owner *owner, Slab *slab, Roll roll) {
    if (slab->roll != ROLL_NONE)
        list_remove(owner_roll(owner, slab->roll), &slab->enrolled);
    if (roll != ROLL_NONE)
        list_append(owner_roll(owner, roll), &slab->enrolled);
    slab->roll = (uint8_t)roll;
}

static ALWAYS_INLINE void set_sums(Owner *owner, Slab *slab, size_t charge, size_t in_use,
                                   size_t blocks) {
    owner->charge += charge - slab->charge;
    owner->in_use += in_use - slab->in_use;
    owner->blocks += blocks - slab->blocks;
    slab->charge = (uint32_t)charge;
    slab->in_use = (uint32_t)in_use;
    slab->blocks = (uint16_t)blocks;
}

void owner_refile(Owner *owner, Slab *slab) {
    /* Of a flagged slab, nothing is known to be live. */
    size_t slots = slab->is_flagged ? 0 : (size_t)slab->taken - slab->remote_seen;
    size_t in_use = slots * slab->slot_size + slab->survivor_granules * GRANULE;
    size_t charge = slab->charge;
    if (!slab->is_settled) {
        size_t vacated = slab->vacated ? count_bits(slab->vacated) * page_size : 0;
        charge = slab->bytes - vacated - in_use;
    }
    set_sums(owner, slab, charge, in_use, slots + slab->survivors);
    Shelf shelf = slab->has_remote             ? SHELF_REMOTE
                  : slab->taken == slab->slots ? SHELF_NONE
                  : in_use <= slab->bytes / 2  ? SHELF_SPARSE
                                               : SHELF_PARTIAL;
    Roll roll = slab->is_flagged ? ROLL_FLAGGED : charge > 0 ? ROLL_CHARGED : ROLL_QUIET;
    if (shelf != slab->shelf)
        shelve(owner, slab, shelf);
    if (roll != slab->roll)
        enrol(owner, slab, roll);
}

void owner_retag(Owner *owner, const Slab *slab) {
    Bin *bin = NULL;
    if (owner->has_bins && !slab->has_remote && !slab->is_settled) {
        bin = &owner->bins[slab->size_class];
        if (LOAD(bin->slot_size) == 0)
            STORE(bin->slot_size, slab->slot_size);
    }
    void **tags = &window_find(slab->start)->tags[frame_index(slab->start)];
    for (size_t frame = 0; frame < slab_frames(slab); frame++)
        STORE(tags[frame], bin);
}

void owner_note_use(Owner *owner, Slab *slab) {
    if (UNLIKELY(slab->is_settled)) {
        slab->is_settled = false;
        owner_retag(owner, slab);
    }
    owner_refile(owner, slab);
}

void owner_add(Owner *owner, Slab *slab) {
    STORE_RELEASE(slab->owner, owner);
    owner->slab_bytes += slab->bytes;
    owner_retag(owner, slab);
    owner_refile(owner, slab);
}

void owner_remove(Owner *owner, Slab *slab) {
    slab->is_settled &= slab->charge == 0; /* any other charge has to be worked out anew */
    owner->slab_bytes -= slab->bytes;
    set_sums(owner, slab, 0, 0, 0);
    shelve(owner, slab, SHELF_NONE);
    enrol(owner, slab, ROLL_NONE);
}

void owner_destroy(Owner *owner, Slab *slab) {
    owner_remove(owner, slab);
    STORE_RELEASE(slab->owner, NULL);
    slab_destroy(slab);
}
