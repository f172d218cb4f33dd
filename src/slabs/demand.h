/* Whether a class is used enough to be worth slabs; until then the core serves it. These need no
 * lock, since a count that is lost does no harm. */
#pragma once

#include "slabs/bins.h"

#define CLASS_DEMAND 8

/* A large class has to be freed and wanted again, once for so many bytes of its size. From then on
 * each free earns one slot, so a block that lives for long has its exact size, and needs no window.
 */
#define LARGE_BYTES_FOR_A_TURN 512
#define MOST_LARGE_EARNED 1024

static inline size_t demand_needed(size_t size) {
    return size > LARGEST_SLOT ? size / LARGE_BYTES_FOR_A_TURN
           : size > 4 * KIB    ? CLASS_DEMAND / 2
                               : CLASS_DEMAND;
}

static inline bool demand_is_shown(const Bin *bin, size_t size) {
    return LOAD(bin->demand) >= demand_needed(size);
}

static inline void demand_note_large_free(Bin *bin, size_t size) {
    STORE(bin->was_freed, true);
    if (demand_is_shown(bin, size) && LOAD(bin->demand) < demand_needed(size) + MOST_LARGE_EARNED)
        STORE(bin->demand, LOAD(bin->demand) + 1);
}

/* The core is about to serve a request. */
static inline void demand_note_miss(Bin *bin, size_t size) {
    if (!demand_is_shown(bin, size) && (size <= LARGEST_SLOT || LOAD(bin->was_freed)))
        STORE(bin->demand, LOAD(bin->demand) + 1);
    STORE(bin->was_freed, false);
}

static inline void demand_spend(Bin *bin, size_t size) {
    if (size > LARGEST_SLOT)
        STORE(bin->demand, (uint16_t)excess(LOAD(bin->demand), 1));
}
