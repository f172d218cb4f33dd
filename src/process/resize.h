/* realloc on the process heap. `found` is what process_find said of the block.
 *
 *   1. A block stays as it is if the size fits, and less than a third of it would be wasted.
 *   2. A large block is resized where it is if it can be, and a mapped one by the kernel.
 *   3. Any other moves.
 *
 * A block that grows gets a quarter to spare, so that small steps take linear time. */
#pragma once

#include "process/process.h"

/* That has to be more than the spare part and a class's rounding, or the next call would undo it.
 */
static inline bool resize_fits(size_t usable, size_t size) {
    return size <= usable && (3 * (usable - size) < usable || usable - size < GRANULE);
}

static inline size_t resize_with_slack(size_t usable, size_t size) {
    return options.realloc_has_slack && size > usable ? max_size(size, usable + usable / 4) : size;
}

/* Makes a live block serve `size` bytes without copying, and returns its address; or NULL. */
void *resize_in_place(void *p, Found found, size_t size);

/* A block for the old one to move to. */
void *resize_allocate(Found old, const Request *exact, bool avoids_cache);

/* Resizes a live block, or moves it. NULL, with the block intact, when there is no memory. */
__attribute__((nonnull)) void *resize_or_move(void *p, Found found, size_t size);
