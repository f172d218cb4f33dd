/* realloc on the process heap. `found` is what process_find said of the block. */
#pragma once

#include "process/process.h"

/* A large block that shrinks to at most this is copied, which is quicker than cutting it. */
#define LARGEST_COPIED (16 * KIB)

/* A block keeps a tail that is not worth the trouble of freeing. That has to be more than the slack
 * below, or the next call would take it away again. */
static inline bool resize_is_needless(Found found, size_t size) {
    if (found.tier == TIER_SLOT)
        return found.usable - size < max_size(found.usable / 2, GRANULE) && size <= found.usable;
    return options.realloc_has_slack && size <= found.usable &&
           found.usable - size < found.usable / 8 * 3;
}

/* What to ask for so that a block holds `size` bytes. One that grows in small steps would otherwise
 * move, or take a lock, at every one. */
static inline size_t resize_with_slack(size_t usable, size_t size) {
    size_t slack = usable < STRETCH_SIZE ? usable / 4 : usable / 8;
    return options.realloc_has_slack && size > usable ? max_size(size, usable + slack) : size;
}

/* A block that grows in small steps would leave spare slots in every class on its way. */
#define SMALLEST_CREEPING (4 * KIB + 1)

static inline bool resize_is_creeping(size_t usable, size_t size) {
    return size >= SMALLEST_CREEPING && resize_with_slack(usable, size) > size;
}

/* Makes a live block serve `size` bytes without copying, and returns its address; or NULL. */
void *resize_in_place(void *p, Found found, size_t size);

/* A block for the old one to move to. */
void *resize_allocate(Found old, const Request *exact, bool avoids_slots);

/* Resizes a live block, or moves it. NULL, with the block intact, when there is no memory. */
__attribute__((nonnull)) void *resize_or_move(void *p, Found found, size_t size);
