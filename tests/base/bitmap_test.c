#include <criterion/criterion.h>

#include "base/bitmap.h"
#include "support/random.h"

Test(bitmap, agrees_with_an_array_of_flags) {
    enum { BITS = 320 };
    uint64_t bitmap[BITS / 64] = {0};
    bool flags[BITS] = {0};
    Random random = random_seeded(1);
    for (int step = 0; step < 20000; step++) {
        size_t from = random_below(&random, BITS);
        size_t to = random_between(&random, from, BITS);
        bool value = step % 2;
        size_t first = to;
        size_t end = from;
        size_t differing = 0;
        for (size_t i = from; i < to; i++) {
            first = flags[i] == value && first == to ? i : first;
            end = flags[i] ? i + 1 : end;
            differing += flags[i] != value;
            flags[i] = value;
        }
        if (bitmap_find(bitmap, from, to, value) != first ||
            bitmap_end(bitmap, NULL, from, to) != end ||
            (value ? bitmap_set : bitmap_clear)(bitmap, from, to) != differing)
            cr_assert_fail("step %d, bits %zu to %zu", step, from, to);
    }
    for (size_t i = 0; i < BITS; i++)
        cr_assert_eq(bitmap_test(bitmap, i), flags[i]);
}
