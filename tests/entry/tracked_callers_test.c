#define MM_TRACK_CALLERS
#include <errno.h>
#include <stdio.h>

#include "support/layout.h"
#include "support/messages.h"

TestSuite(tracked, .init = capture_messages);

#define assert_names_this_line(call, what)                                                         \
    do {                                                                                           \
        char place[128];                                                                           \
        (void)snprintf(place, sizeof place, "%s:%d\n", __FILE__, __LINE__);                        \
        (void)(call);                                                                              \
        assert_message(what, place);                                                               \
    } while (0)

Test(tracked, bad_calls_on_the_process_heap) {
    char *p = mm_malloc(100);
    assert_names_this_line(mm_free(p + 16), "mm_free(): invalid pointer: not the start");
    mm_free(p);
    assert_names_this_line(mm_free(p), "mm_free(): double free");
    assert_names_this_line(mm_realloc(p, 5), "mm_realloc(): double free");
    assert_names_this_line(mm_usable_size(p), "already freed");
    assert_names_this_line(mm_free(NULL), "free of NULL");
    assert_names_this_line(mm_malloc(SIZE_MAX), "out of memory");
    assert_names_this_line(mm_calloc(SIZE_MAX, 2), "out of memory");
    assert_names_this_line(mm_aligned_alloc(48, 2), "not a power of two");
    assert_names_this_line(mm_heap_destroy(mm_process_heap()), "cannot be destroyed");
    cr_assert_eq(mm_heap_check(mm_process_heap()), 0);
}

Test(tracked, bad_calls_leave_a_heap_as_it_was) {
    Layout heap = layout("[64] (32) [48]");
    Layout other = layout("[64]");
    assert_names_this_line(mm_heap_free(heap.heap, heap.block[1]), "double free");
    assert_names_this_line(mm_heap_free(heap.heap, heap.block[0] + 32), "not the start");
    assert_names_this_line(mm_heap_free(heap.heap, other.block[0]), "another heap");
    assert_names_this_line(mm_heap_free(heap.heap, NULL), "free of NULL");
    assert_names_this_line(mm_heap_malloc(heap.heap, 33), "allocation of 33 bytes failed");
    assert_names_this_line(mm_heap_realloc(heap.heap, heap.block[2], 99), "out of memory");
    assert_names_this_line(mm_heap_realloc(heap.heap, heap.block[1], 0), "double free");
    assert_layout(heap, "[64] (32) [48]");
    assert_layout(other, "[64]");
}

Test(tracked, a_copy_of_real_headers_is_no_block) {
    Layout heap = layout("[32] [32] [32] [256]");
    char image[144];
    memcpy(image, heap.block[0] - 16, sizeof image);
    memcpy(heap.block[3], image, sizeof image);
    assert_names_this_line(mm_heap_free(heap.heap, heap.block[3] + 64), "not the start");

    /* Not even at the very address where they once were real. */
    for (int i = 0; i < 3; i++)
        mm_heap_free(heap.heap, heap.block[i]);
    memcpy(mm_heap_malloc(heap.heap, 128), image + 16, 128);
    cr_assert_not(mm_heap_owns(heap.heap, heap.block[1]));
    assert_names_this_line(mm_heap_free(heap.heap, heap.block[1]), "not the start");
    assert_layout(heap, "[128] [256]");
}

Test(tracked, a_destroyed_heap_is_no_heap) {
    mm_heap *heap = mm_heap_create(0);
    mm_heap_destroy(heap);
    mm_heap_destroy(NULL);
    assert_names_this_line(mm_heap_destroy(heap), "not a heap");
    assert_names_this_line(mm_heap_malloc(heap, 1), "not a heap");
    assert_names_this_line(mm_heap_malloc(NULL, 1), "not a heap");
}

Test(tracked, untracked_calls_name_the_module_and_are_silent_about_failures) {
    cr_assert(!(mm_malloc)(SIZE_MAX) && errno == ENOMEM);
    (mm_free)(NULL);
    cr_assert_str_empty(new_messages());
    (mm_free)(&errno + 1);
    assert_message("mm_free()", "/direct+0x");
}
