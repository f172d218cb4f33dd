#include <criterion/criterion.h>

#include "core/max_tree.h"
#include "support/random.h"

Test(max_tree, finds_what_a_scan_finds_as_it_grows) {
    static const size_t counts[] = {1, 16, 17, 256, 257, 5000};
    static uint32_t values[5000];
    MaxTree tree = {0};
    Random random = random_seeded(1);
    for (size_t round = 0; round < COUNT_OF(counts); round++) {
        size_t count = counts[round];
        void *old_storage = tree.level[0];
        max_tree_move(&tree, calloc(1, max_tree_storage_size(count)), count);
        free(old_storage);
        for (int step = 0; step < 5000; step++) {
            size_t index = random_below(&random, count);
            values[index] = step % 3 ? 0 : random_next(&random) >> 1;
            max_tree_set(&tree, index, values[index]);
            size_t from = step % 2 ? 0 : random_below(&random, count + 1);
            uint32_t least = INT32_MAX - (random_next(&random) >> random_between(&random, 2, 12));
            size_t expected = from;
            while (expected < count && values[expected] < least)
                expected++;
            if (max_tree_find(&tree, from, least) != (expected < count ? expected : MAX_TREE_NONE))
                cr_assert_fail("count %zu, step %d", count, step);
        }
        cr_assert(max_tree_is_consistent(&tree));
    }
    tree.level[1][0]++;
    cr_assert_not(max_tree_is_consistent(&tree));
}
