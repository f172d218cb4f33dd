#include <criterion/criterion.h>

#include "base/bitmap.h"
#include "support/random.h"

/* Each bit is in one of two bitmaps, as its flag says. */
Test(bitmap, agrees_with_an_array_of_flags) {
    enum { BITS = 320 };
    uint64_t bitmaps[2][BITS / 64] = {0};
    bool flags[BITS] = {0};
    bitmap_set(bitmaps[false], 0, 100);
    bitmap_set(bitmaps[false], 100, BITS);
    Random random = random_seeded(1);
    for (int step = 0; step < 20000; step++) {
        size_t from = random_below(&random, BITS);
        size_t to = random_between(&random, from + 1, BITS);
        bool value = step % 2;
        size_t first = to;
        size_t differing = 0;
        for (size_t i = from; i < to; i++) {
            first = flags[i] == value && first == to ? i : first;
            differing += flags[i] != value;
            flags[i] = value;
        }
        if (bitmap_find(bitmaps[true], from, to, value) != first ||
            bitmap_move(bitmaps[!value], bitmaps[value], from, to) != differing)
            cr_assert_fail("step %d, bits %zu to %zu", step, from, to);
    }
    for (size_t i = 0; i < BITS; i++)
        cr_assert(bitmap_test(bitmaps[flags[i]], i) && !bitmap_test(bitmaps[!flags[i]], i));
}
