/* Size classes: steps of 16 bytes up to 512, and then eight for each doubling. A size that a
 * program uses very much, such as a database's page, gets a class of exactly that size. Class 0 is
 * none. */
#pragma once

#include "arenas/arena.h"

/* In a slab of frames; above, a slot is a whole block. */
#define LARGEST_SLOT (SMALLEST_LARGE - 1)

/* A slot up to this size is taken to be touched on most of its pages. Buffers of 16 KiB and more
 * often are not. */
#define LARGEST_DENSE_SLOT (9 * KIB)

#define LARGEST_BINNED (4 * MIB)
#define REGULAR_CLASSES 137
#define CLASS_COUNT 160

/* An entry is 0 until class_for has been asked about that size. */
extern uint8_t class_table[LARGEST_SLOT / GRANULE] HIDDEN;

/* In all of these, the size is not 0. */
static ALWAYS_INLINE size_t class_if_known(size_t size) {
    return LOAD(class_table[(size - 1) / GRANULE]);
}

static ALWAYS_INLINE size_t regular_class_for(size_t size) {
    if (size <= 512)
        return (size + GRANULE - 1) / GRANULE;
    unsigned doubling = floor_log2(size - 1);
    return 33 + (doubling - 9) * 8 + ((size - 1) >> (doubling - 3) & 7);
}

static inline size_t class_for(size_t size) {
    if (size > LARGEST_SLOT)
        return regular_class_for(size);
    if (UNLIKELY(class_if_known(size) == 0))
        STORE(class_table[(size - 1) / GRANULE], (uint8_t)regular_class_for(size));
    return class_if_known(size);
}

size_t class_size(size_t size_class);

/* How many frames a slab of such slots has. */
size_t class_frames(size_t size_class);

/* Notes that a request of this size has needed a new slab of its class. */
void class_note_growth(size_t size_class, size_t size);
