/* The way from a bin back to the slabs. The caller holds the lock, and is the owner's thread or has
 * closed the bin. */
#pragma once

#include "slabs/owner.h"

/* The slots are no longer live, and on no stack. */
void flush_into(Owner *owner, Slab *slab, size_t count);

/* Gives the oldest `count` slots of the stack back. The bin has been audited: see remote.h. */
void flush_oldest(Owner *owner, size_t size_class, size_t count);

void flush_all(Owner *owner, size_t size_class);
