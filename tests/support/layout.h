/* Heaps that are built from, and compared with, a picture such as "[64] (32) [48]": a used block
 * with 64 usable bytes, a free one with 32, and a used one with 48. */
#pragma once

#include <criterion/criterion.h>

#include "mm.h"

typedef struct Layout {
    mm_heap *heap; /* fixed, and exactly as large as the picture */
    char *block[16];
} Layout;

Layout layout_with(unsigned flags, const char *picture);

static inline Layout layout(const char *picture) {
    return layout_with(MM_FIRST_FIT, picture);
}

/* Valid until the next call. */
const char *picture_of(mm_heap *heap);

#define assert_layout(layout, picture)                                                             \
    do {                                                                                           \
        cr_assert_str_eq(picture_of((layout).heap), picture, "the heap is %s",                     \
                         picture_of((layout).heap));                                               \
        cr_assert_eq(mm_heap_check((layout).heap), 0);                                             \
    } while (0)
