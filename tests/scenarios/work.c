/* How the work grows with the heap. These count, rather than time: the benchmark does that. */
#include <sys/mman.h>

#include "scenarios/scenario.h"

SCENARIO_WITH(holes_that_are_too_small_are_not_visited, "MM_MODE=core") {
    enum { HOLES = 20000, SIZE = 1100 };
    char **blocks = scratch(sizeof *blocks * 2 * HOLES);
    for (size_t i = 0; i < 2 * (size_t)HOLES; i++)
        blocks[i] = filled(SIZE, 1);
    for (size_t i = 0; i < 2 * (size_t)HOLES; i += 2)
        free(blocks[i]);
    mm_trim();
    /* A search that looked at any of these would crash. */
    uintptr_t page = (uintptr_t)getpagesize();
    char *start = (char *)((uintptr_t)blocks[200] & ~(page - 1));
    size_t count = 0;
    while (count < HOLES && blocks[201 + count] == blocks[200 + count] + 1120)
        count++;
    size_t size = count * SIZE & ~(page - 1);
    CHECK(size > 0 && mprotect(start, size, PROT_NONE) == 0);
    for (size_t i = 0; i < 1000; i++)
        free(filled(2000 + i * 100, 1));
    CHECK(mprotect(start, size, PROT_READ | PROT_WRITE) == 0);
}

SCENARIO(two_growing_buffers_copy_a_bounded_amount) {
    enum { STEP = 1000, FINAL = 40 << 20 };
    char *buffers[2] = {NULL, NULL};
    size_t moved = 0;
    for (size_t size = STEP; size <= FINAL; size += STEP) {
        for (int i = 0; i < 2; i++) {
            uintptr_t before = (uintptr_t)buffers[i];
            buffers[i] = realloc(buffers[i], size);
            CHECK(buffers[i]);
            moved += (uintptr_t)buffers[i] != before ? size : 0;
            memset(buffers[i] + size - STEP, i + 1, STEP);
        }
        CHECK_AT_MOST(moved, size * 40 + MIB);
    }
    CHECK(is_filled(buffers[0], FINAL - STEP, 1) && is_filled(buffers[1], FINAL - STEP, 2));
}
