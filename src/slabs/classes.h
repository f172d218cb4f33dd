/* Size classes: steps of 16 bytes up to 512, and then eight for each doubling. A size that a
 * program uses very much, such as a database's page, gets a class of exactly that size.
 *
 * Their numbers are 0 for none, then the exact classes, those of other slots, and of large blocks.
 */
#pragma once

#include "base/common.h"

/* Page-aligned buffers up to this size need no page for a header. */
#define LARGEST_SLOT (60 * KIB)

/* Of the large blocks that a bin may keep. */
#define LARGEST_CACHED (16 * MIB)

#define EXACT_CLASSES 24
#define SLOT_CLASSES (EXACT_CLASSES + 88)
#define CLASS_COUNT (EXACT_CLASSES + 153)

typedef struct SizeClass {
    size_t size;
    uint64_t reciprocal; /* 2^64 over the size, rounded up */
} SizeClass;

extern SizeClass size_classes[CLASS_COUNT] HIDDEN;
extern uint8_t class_table[LARGEST_SLOT / GRANULE + 1] HIDDEN;

void classes_start(void);

static ALWAYS_INLINE size_t slot_class_for(size_t size) {
    return LOAD_ACQUIRE(class_table[(size + GRANULE - 1) / GRANULE]);
}

/* For a size above 512, whether or not it has an exact class. */
static ALWAYS_INLINE size_t regular_class_for(size_t size) {
    unsigned doubling = floor_log2(size - 1);
    return EXACT_CLASSES + 33 + (doubling - 9) * 8 + ((size - 1) >> (doubling - 3) & 7);
}

static ALWAYS_INLINE size_t class_size(size_t size_class) {
    return size_classes[size_class].size;
}

/* From now on no size changes its class, since the program has been told what some will get. */
void classes_fix(void);
bool classes_are_fixed(void);

/* The fewest frames that such slots fill well. */
size_t class_frames(size_t size_class);

/* The class has one slab more, for a request of this size; or one less. */
void class_note_growth(size_t size_class, size_t size);
void class_note_shrinking(size_t size_class);
