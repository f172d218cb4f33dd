#include "threads/remote.h"

#define RAISED_FLOOR ((Slot *)UINTPTR_MAX)

/* Sends the owner's next malloc of this class, and all its frees into this slab, the slow way. */
static void alert(SlabOwner *owner, Slab *slab) {
    STORE(slab->has_remote, true);
    shelves_retag(owner, slab);
    shelves_move(owner, slab, SHELF_REMOTE);
    if (owner->is_thread)
        STORE(owner->bins[slab->size_class].floor, RAISED_FLOOR);
}

static NOINLINE void tell_owner(Slab *slab) {
    bool held;
    SlabOwner *owner = shelves_lock_owner(slab, &held);
    if (!owner)
        return;
    if (!LOAD(slab->has_remote))
        alert(owner, slab);
    /* With nothing live and nothing on its stack, the owner has no way to touch this slab. */
    if (slab_is_all_remote(slab)) {
        slab_collect(slab);
        shelves_update(owner, slab);
    }
    lock_release(&owner->lock, held);
}

bool remote_free(Window *window, void *p) {
    if (!remote_is_live(window, p))
        return false;
    size_t word = word_index(p);
    uint64_t bit = granule_bit(p);
    if (__atomic_fetch_or(&window->remote[word], bit, __ATOMIC_SEQ_CST) & bit)
        return false;
    /* From here on the slab may be gone at any moment; its record can still be read. */
    Slab *slab = slab_at(window, p);
    if (!__atomic_load_n(&slab->has_remote, __ATOMIC_SEQ_CST) ||
        (LOAD(window->remote[word]) == LOAD(window->live[word]) &&
         slab_may_be_all_remote(window, p)))
        tell_owner(slab);
    return true;
}

void remote_audit_stack(SlabOwner *owner, size_t size_class) {
    Bin *bin = &owner->bins[size_class];
    if (LOAD(bin->floor) == bin->base)
        return;
    STORE(bin->floor, bin->base);
    Slot *kept = bin->base;
    for (const Slot *slot = bin->base; slot < bin->top; slot++) {
        Window *window = window_find(slot->address);
        uint64_t *remote = &window->remote[word_index(slot->address)];
        uint64_t bit = granule_bit(slot->address);
        bool slab_is_ours = slab_owner(slab_at(window, slot->address)) == owner;
        if (slab_is_ours)
            *kept++ = *slot;
        if (UNLIKELY(!slab_is_ours || (LOAD(*remote) & bit))) {
            __atomic_fetch_and(remote, slab_is_ours ? ~bit : ~(uint64_t)0, __ATOMIC_RELAXED);
            fault_defer(FAULT_RACED, slot->address);
        }
    }
    bin->top = kept;
}
