/* The records of slabs that are gone.
 *
 * The loser of two racing frees has an entry in its bin whose state holds the winner's mark. That
 * record may be reused before the loser looks. If it were for another class, the loser's own mark
 * might be there again, and the stale entry would be handed out. In the same class, the entry that
 * put it there lies above the stale one in the same bin, and is taken first. So a record keeps its
 * class, until the caches have been closed. */
#pragma once

#include "slabs/arena.h"

/* A record from the arena's spares or a new one, formatted; or NULL. These two need its lock. */
Slab *spares_take(Arena *arena, Run run, size_t size_class);
void spares_add(Arena *arena, Slab *slab);

/* Takes up to so many out of the arenas. They may be freed once every cache has been closed after
 * that, and so is emptied before its next use. */
Slab *spares_detach(size_t most);
void spares_free(Slab *detached);
