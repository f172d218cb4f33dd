#include <errno.h>

#include "support/layout.h"
#include "support/messages.h"

Test(malloc, first_fit_takes_the_low_end_of_the_lowest_hole) {
    Layout heap = layout("(32) [16] (128) [16] (64)");
    cr_assert_eq(mm_heap_malloc(heap.heap, 50), heap.block[2]);
    assert_layout(heap, "(32) [16] [64] (48) [16] (64)");
}

Test(malloc, best_fit_takes_the_smallest_hole_and_the_lowest_among_equals) {
    Layout heap = layout_with(MM_BEST_FIT, "(128) [16] (64) [16] (48) [16] (64)");
    cr_assert_eq(mm_heap_malloc(heap.heap, 50), heap.block[2]);
    assert_layout(heap, "(128) [16] [64] [16] (48) [16] (64)");
    cr_assert_eq(mm_heap_malloc(heap.heap, 50), heap.block[6]);
    assert_layout(heap, "(128) [16] [64] [16] (48) [16] [64]");
}

Test(malloc, keeps_a_rest_that_cannot_be_a_block) {
    Layout heap = layout("(80) [16]");
    cr_assert_eq(mm_heap_malloc(heap.heap, 64), heap.block[0]);
    assert_layout(heap, "[80] [16]");
}

Test(malloc, of_zero_bytes_gives_null) {
    Layout heap = layout("[64] (128)");
    cr_assert(!mm_heap_malloc(heap.heap, 0) && !mm_heap_calloc(heap.heap, 0, 8) && !mm_malloc(0));
    assert_layout(heap, "[64] (128)");
}

Test(malloc, exactly_fills_the_end_of_the_heap) {
    Layout heap = layout("[64] (128)");
    cr_assert_eq(mm_heap_malloc(heap.heap, 128), heap.block[1]);
    assert_layout(heap, "[64] [128]");
}

Test(malloc, larger_than_the_heap_fails) {
    Layout heap = layout("[64] (128)");
    cr_assert(!mm_heap_malloc(heap.heap, 129) && errno == ENOMEM);
    cr_assert(!mm_heap_malloc(heap.heap, 100000) && !mm_heap_malloc(heap.heap, (size_t)-8));
    cr_assert(!mm_heap_calloc(heap.heap, SIZE_MAX / 2 + 2, 2) && errno == ENOMEM);
    assert_layout(heap, "[64] (128)");
}

Test(realloc, grows_into_a_free_neighbour_with_a_split) {
    Layout heap = layout("[64] (128) [32]");
    cr_assert_eq(mm_heap_realloc(heap.heap, heap.block[0], 112), heap.block[0]);
    assert_layout(heap, "[112] (80) [32]");
}

Test(realloc, grows_into_a_free_neighbour_without_a_split) {
    Layout heap = layout("[64] (128) [32]");
    cr_assert_eq(mm_heap_realloc(heap.heap, heap.block[0], 192), heap.block[0]);
    assert_layout(heap, "[208] [32]");
}

Test(realloc, shrinks_with_a_split) {
    Layout heap = layout("[128] [32]");
    cr_assert_eq(mm_heap_realloc(heap.heap, heap.block[0], 48), heap.block[0]);
    assert_layout(heap, "[48] (64) [32]");
}

Test(realloc, gives_even_a_small_tail_to_a_free_neighbour) {
    Layout heap = layout("[128] (32) [32]");
    cr_assert_eq(mm_heap_realloc(heap.heap, heap.block[0], 112), heap.block[0]);
    assert_layout(heap, "[112] (48) [32]");
}

Test(realloc, to_zero_merges_with_a_free_neighbour) {
    Layout heap = layout("[32] [64] (48) [32]");
    cr_assert_null(mm_heap_realloc(heap.heap, heap.block[1], 0));
    assert_layout(heap, "[32] (128) [32]");
}

Test(realloc, places_the_new_block_before_it_frees_the_old) {
    Layout heap = layout("(48) [64] [16] (256)");
    char *moved = mm_heap_realloc(heap.heap, heap.block[1], 96);
    cr_assert(moved == heap.block[3] && moved[0] == 'b' && moved[63] == 'b');
    assert_layout(heap, "(128) [16] [96] (144)");
}

Test(realloc, that_fails_leaves_the_block) {
    Layout heap = layout("[64] (32) [16]");
    cr_assert(!mm_heap_realloc(heap.heap, heap.block[0], 200) && errno == ENOMEM);
    cr_assert_eq(heap.block[0][63], 'a');
    assert_layout(heap, "[64] (32) [16]");
}

Test(free, first_middle_and_last_in_every_order) {
    static const struct {
        int order[3];
        const char *after[2];
    } cases[] = {
        {{0, 1, 2}, {"(32) [48] [64]", "(96) [64]"}},
        {{0, 2, 1}, {"(32) [48] [64]", "(32) [48] (64)"}},
        {{1, 0, 2}, {"[32] (48) [64]", "(96) [64]"}},
        {{1, 2, 0}, {"[32] (48) [64]", "[32] (128)"}},
        {{2, 0, 1}, {"[32] [48] (64)", "(32) [48] (64)"}},
        {{2, 1, 0}, {"[32] [48] (64)", "[32] (128)"}},
    };
    for (size_t i = 0; i < 2 * sizeof cases / sizeof *cases; i++) {
        Layout heap = layout_with(i % 2 ? MM_BEST_FIT : MM_FIRST_FIT, "[32] [48] [64]");
        for (int step = 0; step < 3; step++) {
            mm_heap_free(heap.heap, heap.block[cases[i / 2].order[step]]);
            assert_layout(heap, step < 2 ? cases[i / 2].after[step] : "(176)");
        }
    }
}

Test(free, a_c_b_and_then_b_again, .init = capture_messages) {
    Layout heap = layout("[32] [48] [64] [16]");
    mm_heap_free(heap.heap, heap.block[0]);
    mm_heap_free(heap.heap, heap.block[2]);
    mm_heap_free(heap.heap, heap.block[1]);
    assert_layout(heap, "(176) [16]");
    mm_heap_free(heap.heap, heap.block[1]);
    assert_message("mm_heap_free()", "double free");
    assert_layout(heap, "(176) [16]");
}

Test(zero_fill, holds_when_a_block_shrinks_and_grows_again) {
    Layout heap = layout_with(MM_ZERO_FILL, "[64] (64)");
    cr_assert_eq(mm_heap_realloc(heap.heap, heap.block[0], 3), heap.block[0]);
    cr_assert_eq(mm_heap_realloc(heap.heap, heap.block[0], 96), heap.block[0]);
    cr_assert_arr_eq(heap.block[0], (char[96]){"aaa"}, 96);
    assert_layout(heap, "[96] (32)");
}
