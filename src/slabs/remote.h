/* Frees that cannot touch the live bitmap, above all those by a thread that is not the owner.
 *
 * Such a free sets the slot's bit in the remote bitmap, atomically, so a second one is stopped. The
 * first also *flags* the slab, under the owner's lock: the whole slab then counts as retained, and
 * the owner's own frees come this way too. The owner collects the bits when it needs slots. */
#pragma once

#include "slabs/owner.h"

/* The size of the block at `p`, if it is the program's; otherwise 0. Needs no lock. */
size_t remote_live_size(const Window *window, const Slab *slab, const void *p);

/* False if `p` is no live block. Takes the owner's lock if it has to. */
bool remote_free(Window *window, Slab *slab, void *p);

/* Makes the remotely freed slots available. The caller holds the lock, may write the live bitmap,
 * and files the slab anew. */
void remote_collect(Owner *owner, Slab *slab);

/* With few slots to a slab, the lock for each one's first free is most of what handing blocks over
 * costs. So once a slab has come back emptied, the owner flags them itself as it takes their slots,
 * unless it has turned out to free them too. */
static inline bool remote_is_expected(const Owner *owner, size_t size_class) {
    return owner->classes[size_class].freer == FREER_OTHERS;
}

void remote_note_emptied(Owner *owner, const Slab *slab);
void remote_note_own_free(Owner *owner, const Slab *slab);

/* Flags a slab for the owner's thread, which has audited its class under this hold of the lock. */
void remote_expect(Owner *owner, Slab *slab);

/* A free on the fast path may have raced with the one that flagged a slab, and left the same slot
 * in the bin. So flagging raises the bin's floor, and this, under the lock, looks before lowering
 * it. */
void remote_audit(Owner *owner, size_t size_class);
