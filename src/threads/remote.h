/* Frees into a slab that the calling thread does not own. Such a free sets a bit in the remote
 * bitmap, and the owner collects it later. If the owner sleeps, the free that leaves nothing live
 * in the slab returns it to the core. */
#pragma once

#include "threads/shelves.h"

/* Whether a block starts here, in a slab or not, that nobody has freed. */
static inline bool remote_is_live(Window *window, const void *p) {
    /* In this order, the opposite of slab_collect's. */
    return !(LOAD_ACQUIRE(window->remote[word_index(p)]) & granule_bit(p)) &&
           window_is_live(window, p);
}

/* False if `p` is no live block. */
bool remote_free(Window *window, void *p);

/* Two threads that free one slot at once may both succeed. The remote one makes the owner call
 * this, with its lock held, before it uses the stack again: so the slot is not handed out twice. */
void remote_audit_stack(SlabOwner *owner, size_t size_class);
