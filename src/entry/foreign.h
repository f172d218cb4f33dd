/* A block from an arena that the program has made in the real jemalloc is *foreign*. The standard
 * names take it too, as jemalloc's would. */
#pragma once

#include "memory/address_map.h"

/* Set before the first such block is noted. */
typedef struct ForeignAllocator {
    size_t (*measure)(const void *p, int flags);
    void (*release)(void *p, int flags);
} ForeignAllocator;

extern ForeignAllocator foreign HIDDEN;

/* False when there is no memory to note it. */
static inline bool foreign_note(const void *p) {
    MapEntry *entry = map_cover(p, false);
    if (entry && !LOAD(entry->has_had_foreign))
        STORE(entry->has_had_foreign, true);
    return entry != NULL;
}

/* Then `p` is one, unless it is a live block of libmm's. No other bad pointer reaches jemalloc. */
static inline bool foreign_is_possible(const void *p) {
    const MapEntry *entry = UNLIKELY(LOAD(foreign.release)) ? map_entry(p) : NULL;
    return entry && LOAD(entry->has_had_foreign);
}
