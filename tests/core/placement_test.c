#include <criterion/criterion.h>

#include "core/registry.h"
#include "support/oracle.h"
#include "support/random.h"

static void follow_oracle(mm_heap *heap, unsigned flags, bool can_grow, size_t steps) {
    static Oracle oracle;
    Random random = random_seeded(flags);
    cr_assert_not_null(heap);
    oracle_start(&oracle, heap, flags, can_grow);
    for (size_t step = 0; step < steps; step++) {
        size_t size = random_size(&random, 1, step % 64 ? 10 : 16);
        oracle_step(&oracle, random_below(&random, ORACLE_SLOTS), random_next(&random), size);
        /* A walk merges what MM_ANY_FIT has left unmerged. */
        if (step % (flags & MM_ANY_FIT ? 8192 : 256) == 0)
            oracle_compare(&oracle);
    }
    oracle_compare(&oracle);
    mm_heap_destroy(heap);
}

Test(placement, first_fit_agrees_with_the_plain_scan_for_a_million_steps) {
    follow_oracle(mm_heap_create(MM_FIRST_FIT), MM_FIRST_FIT, true, 1000000);
}

Test(placement, best_fit_agrees_with_the_plain_scan_for_a_million_steps) {
    follow_oracle(mm_heap_create(MM_BEST_FIT), MM_BEST_FIT, true, 1000000);
}

Test(placement, any_fit_takes_only_free_memory_for_a_million_steps) {
    follow_oracle(mm_heap_create(MM_ANY_FIT), MM_ANY_FIT, true, 1000000);
}

Test(placement, a_heap_owes_nothing_to_the_one_that_was_destroyed_before_it) {
    static const unsigned rules[] = {MM_FIRST_FIT, MM_BEST_FIT, MM_ANY_FIT};
    for (size_t i = 0; i < 18; i++) {
        unsigned flags = rules[i % 2 ? i / 2 % 3 : i / 6] | MM_ZERO_FILL;
        follow_oracle(mm_heap_create(flags), flags, true, 3000);
    }
}

Test(placement, a_fixed_heap_that_keeps_running_out_agrees_too) {
    static char buffer[70000];
    for (unsigned flags = 0; flags <= (MM_ANY_FIT | MM_ZERO_FILL);
         flags += flags == MM_ANY_FIT ? 2 : 1)
        follow_oracle(mm_heap_create_in(buffer + flags, sizeof buffer - flags, flags), flags, false,
                      100000);
}

Test(placement, zero_fill_holds_in_a_growing_heap) {
    follow_oracle(mm_heap_create(MM_ZERO_FILL), MM_ZERO_FILL, true, 100000);
    follow_oracle(mm_heap_create(MM_ANY_FIT | MM_ZERO_FILL), MM_ANY_FIT | MM_ZERO_FILL, true,
                  100000);
}

static size_t depth_below(const Region *region, uint32_t link) {
    if (link == 0)
        return 0;
    const Block *node = (Block *)region->blocks.start + link - 1;
    return 1 +
           max_size(depth_below(region, node->children[0]), depth_below(region, node->children[1]));
}

/* Equal holes at even steps, freed in order, are the worst case for an unbalanced tree. */
Test(placement, the_best_fit_tree_stays_shallow) {
    enum { HOLES = 100000 };
    static void *holes[HOLES];
    for (size_t size = 16; size <= 1008; size = size * 2 + 16) {
        mm_heap *heap = mm_heap_create(MM_BEST_FIT);
        for (size_t i = 0; i < HOLES; i++) {
            holes[i] = mm_heap_malloc(heap, size);
            mm_heap_malloc(heap, 16);
        }
        for (size_t i = 0; i < HOLES; i++)
            mm_heap_free(heap, holes[i]);
        const Region *region = heap_of_handle(heap)->regions;
        cr_expect_lt(depth_below(region, region->best_fit_root), 60);
        mm_heap_destroy(heap);
    }
}
