/* The break: sharing it, losing it, and giving it back. */
#include <sys/mman.h>
#include <sys/resource.h>

#include "scenarios/scenario.h"

static char *current_break(void) {
    return sbrk(0);
}

static void skip_if_break_cannot_shrink(void) {
    skip_if_emulated("the emulator's break has a fixed, small room");
}

SCENARIO(main_thread_allocates_from_the_break) {
    skip_if_break_cannot_shrink();
    char *origin = current_break();
    for (size_t size = 16; size <= 32 * KIB; size *= 2) {
        for (int i = 0; i < 100 && size * (size_t)i < 4 * MIB; i++) {
            char *p = filled(size, 1);
            CHECK(p > origin && p + size <= current_break());
        }
    }
}

SCENARIO(a_mapping_blocks_the_break) {
    char *first = filled(100, 7);
    size_t page = (size_t)getpagesize();
    char *wall = (char *)(((uintptr_t)current_break() + 2 * page) & ~(page - 1));
    if (mmap(wall, page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE,
             -1, 0) != wall)
        skip("no mapping can be placed above the break");
    memset(wall, 9, page);
    enum { COUNT = 4000 };
    char **blocks = scratch(COUNT * sizeof *blocks);
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = filled(1 + i * 7, (int)i);
    for (size_t i = 0; i < COUNT; i++) {
        CHECK(is_filled(blocks[i], 1 + i * 7, (int)i));
        free(blocks[i]);
    }
    CHECK(current_break() <= wall && is_filled(wall, page, 9) && is_filled(first, 100, 7));
}

SCENARIO(the_program_calls_sbrk_itself) {
    enum { ROUNDS = 300 };
    char *own[ROUNDS];
    char *blocks[ROUNDS];
    for (size_t i = 0; i < ROUNDS; i++) {
        own[i] = sbrk((intptr_t)(1 + i * 37));
        CHECK(own[i] != (char *)-1);
        memset(own[i], 0xee, 1 + i * 37);
        blocks[i] = filled(1 + i * 701, (int)i);
        if (i % 3 == 0) {
            free(blocks[i]);
            mm_trim();
            blocks[i] = filled(1 + i * 701, (int)i);
        }
    }
    for (size_t i = 0; i < ROUNDS; i++) {
        CHECK(is_filled(blocks[i], 1 + i * 701, (int)i));
        free(blocks[i]);
    }
    mm_trim();
    CHECK(is_filled(calloc(1, 4 * MIB), 4 * MIB, 0));
    for (size_t i = 0; i < ROUNDS; i++)
        CHECK(is_filled(own[i], 1 + i * 37, 0xee) && own[i] + 1 + i * 37 <= current_break());
}

SCENARIO(a_live_block_at_the_top_pins_nothing) {
    enum { COUNT = 3000 };
    char **blocks = scratch(COUNT * sizeof *blocks);
    size_t before = resident_bytes();
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = filled(100 * KIB, 1);
    for (size_t i = 0; i < COUNT - 1; i++)
        free(blocks[i]);
    CHECK_AT_MOST(resident_bytes(), before + 8 * MIB);
    CHECK(is_filled(blocks[COUNT - 1], 100 * KIB, 1));
}

SCENARIO(the_break_comes_down_by_itself) {
    skip_if_break_cannot_shrink();
    static char *blocks[6000];
    char *origin = current_break();
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = filled(50 * KIB, 1);
    CHECK(current_break() >= origin + 290 * MIB);
    /* From the top down, because the last few wait in a bin. */
    for (size_t i = COUNT_OF(blocks); i-- > 0;)
        free(blocks[i]);
    CHECK_AT_MOST((size_t)(current_break() - origin), 12 * MIB);
}

static void allocate_and_free_some_mib(char **blocks) {
    static const size_t sizes[] = {48, 700, 5000, 90000, MIB};
    for (size_t kind = 0; kind < COUNT_OF(sizes); kind++) {
        size_t count = 2 * MIB / sizes[kind];
        for (size_t i = 0; i < count; i++)
            blocks[i] = filled(sizes[kind], 1);
        for (size_t i = 0; i < count; i++)
            free(blocks[i]);
    }
}

SCENARIO(a_warm_loop_leaves_the_kernel_alone) {
    enum { ROUNDS = 300 };
    skip_if_emulated("the page faults are the emulator's");
    char **blocks = scratch(MIB);
    for (int round = 0; round < 200; round++)
        allocate_and_free_some_mib(blocks);
    size_t calls = current_stats().system_calls;
    size_t faults = page_faults();
    for (int round = 0; round < ROUNDS; round++)
        allocate_and_free_some_mib(blocks);
    /* A bin that deepens to hold its 2 MiB takes new memory once. The rounds write 3000 MiB. */
    CHECK_AT_MOST(page_faults() - faults, 6 * MIB / (size_t)getpagesize());
    CHECK_AT_MOST(current_stats().system_calls - calls, ROUNDS / 5);
}

SCENARIO_WITH(the_break_is_as_in_the_textbook, "MM_MODE=core MM_RETAIN=0") {
    static const int orders[][3] = {{0, 1, 2}, {0, 2, 1}, {1, 0, 2},
                                    {1, 2, 0}, {2, 0, 1}, {2, 1, 0}};
    CHECK(sbrk(5) != (void *)-1);
    char *origin = current_break();
    for (size_t order = 0; order < COUNT_OF(orders); order++) {
        char *blocks[3] = {malloc(96), malloc(5008), malloc(32)};
        CHECK(blocks[1] == blocks[0] + 96 + 16 && blocks[2] == blocks[1] + 5008 + 16);
        CHECK(blocks[0] - origin < 32 && current_break() == blocks[2] + 32);
        char *ends[3] = {blocks[0] + 96, blocks[1] + 5008, blocks[2] + 32};
        for (int step = 0; step < 3; step++) {
            free(blocks[orders[order][step]]);
            blocks[orders[order][step]] = NULL;
            CHECK(current_break() == (blocks[2]   ? ends[2]
                                      : blocks[1] ? ends[1]
                                      : blocks[0] ? ends[0]
                                                  : origin));
        }
    }
    char *p = malloc(64);
    uintptr_t address = (uintptr_t)p;
    p = realloc(p, 100000);
    CHECK((uintptr_t)p == address && current_break() == p + 100000);
    p = realloc(p, 1024);
    CHECK((uintptr_t)p == address && current_break() == p + 1024);
    free(p);
}

SCENARIO(trimming_puts_the_break_back) {
    enum { COUNT = 20000 };
    char **blocks = scratch(COUNT * sizeof *blocks);
    char *origin = current_break();
    Random random = random_seeded(1);
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = filled(random_size(&random, 4, 11), 1);
    for (size_t i = 0; i < COUNT; i++)
        free(blocks[i * 7919 % COUNT]);
    CHECK(mm_trim() > 0);
    CHECK(current_break() == origin && current_stats().mapped_bytes == 0 && mm_trim() == 0);
}
