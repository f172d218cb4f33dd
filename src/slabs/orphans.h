/* The slabs of threads that have ended. Frees into them are remote ones, and a thread adopts one
 * only when it needs a slot: so their holes never end up with a thread that has no use for them. */
#pragma once

#include "slabs/owner.h"

Owner *orphanage(void);

/* Takes over all the slabs of an owner that has no thread and empty bins. Takes the locks, for one
 * slab at a time, so that nobody waits for long. */
void orphans_inherit(Owner *owner);

/* Moves a slab of this class that has or may have room to `owner`, which is locked; or NULL. */
Slab *orphans_adopt(Owner *owner, size_t size_class);
