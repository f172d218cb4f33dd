/* The slabs of threads that have ended, until another thread adopts them. */
#pragma once

#include "slabs/owner.h"

Owner *orphanage(void);

/* Takes over all the slabs of an owner that has no thread and empty bins. Takes the locks, for one
 * slab at a time, so that nobody waits for long. */
void orphans_inherit(Owner *owner);

/* Moves a slab of this class that has or may have room to `owner`, which is locked; or NULL. */
Slab *orphans_adopt(Owner *owner, size_t size_class);

/* The same for a certain slab, if it still is an orphan. */
void orphans_adopt_this(Owner *owner, Slab *slab);
