/* Whether a class is used enough to be worth slabs; until then the core serves it. These need no
 * lock, since a count that is lost does no harm. */
#pragma once

#include "slabs/bins.h"

/* A class's slabs and bin hold several slots to spare. It pays for them with so many blocks that
 * are live at once, or else with requests: the larger its size, the more. Fewer would speed up a
 * thread's start, but one that holds a few blocks of many sizes would have mostly empty slabs. */
#define LIVE_FOR_SLABS 64
#define BYTES_FOR_A_REQUEST 8
#define FEWEST_REQUESTS 8
#define MOST_REQUESTS 1024

/* A large class counts only requests that follow a free. From then on each free earns one slot, so
 * a block that lives for long has its exact size, and needs no window. */
#define LARGE_BYTES_FOR_A_REQUEST 512
#define MOST_LARGE_EARNED 1024

static inline size_t demand_needed(size_t size) {
    return size > LARGEST_SLOT
               ? size / LARGE_BYTES_FOR_A_REQUEST
               : clamp_size(size / BYTES_FOR_A_REQUEST, FEWEST_REQUESTS, MOST_REQUESTS);
}

static inline bool demand_is_shown(const Bin *bin, size_t size) {
    return LOAD(bin->demand) >= demand_needed(size);
}

/* A block of the class has gone back to the core. */
static inline void demand_note_free(Bin *bin, size_t size) {
    int8_t balance = LOAD(bin->balance);
    STORE(bin->balance, (int8_t)(balance - (balance > (size > LARGEST_SLOT ? INT8_MIN : 0))));
    if (size > LARGEST_SLOT && demand_is_shown(bin, size) &&
        LOAD(bin->demand) < demand_needed(size) + MOST_LARGE_EARNED)
        STORE(bin->demand, LOAD(bin->demand) + 1);
}

/* The core is about to serve a request. */
static inline void demand_note_miss(Bin *bin, size_t size) {
    int8_t balance = LOAD(bin->balance);
    if (demand_is_shown(bin, size) || (size > LARGEST_SLOT && balance == 0))
        return;
    STORE(bin->balance, (int8_t)(balance + 1));
    STORE(bin->demand, balance >= LIVE_FOR_SLABS ? MOST_REQUESTS : LOAD(bin->demand) + 1);
}

static inline void demand_spend(Bin *bin, size_t size) {
    if (size > LARGEST_SLOT)
        STORE(bin->demand, (uint16_t)excess(LOAD(bin->demand), 1));
}

static inline void demand_forget(Bin *bin) {
    STORE(bin->demand, 0);
    if (LOAD(bin->balance) > 0)
        STORE(bin->balance, 0);
}
