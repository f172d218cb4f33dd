/* Private heaps in numbers, and what MM_ANY_FIT keeps and refuses. */
#include "scenarios/scenario.h"

#define A_FEW_MIB (7 * MIB)

enum { COUNT = 1 << 19, HEAPS = 10000 };

static char **blocks;

static size_t resident_with_table(void) {
    blocks = memset(scratch(COUNT * sizeof *blocks), 0, COUNT * sizeof *blocks);
    return resident_bytes();
}

static void fill(mm_heap *heap, size_t count, size_t size) {
    for (size_t i = 0; i < count; i++) {
        CHECK((blocks[i] = mm_heap_malloc(heap, size + i % 3 * 16)));
        memset(blocks[i], 1, size);
    }
}

/* The count is a power of two. */
static void free_scattered(mm_heap *heap, size_t count, size_t spared_one_in) {
    for (size_t i = 0; i < count; i++)
        if (i * 40507 % count % spared_one_in != 0)
            mm_heap_free(heap, blocks[i * 40507 % count]);
}

SCENARIO(an_any_fit_heap_gives_back_what_is_freed) {
    size_t before = resident_with_table();
    mm_heap *heap = mm_heap_create(MM_ANY_FIT);
    fill(heap, COUNT, 100);
    free_scattered(heap, COUNT, 4096);
    CHECK_AT_MOST(resident_bytes(), before + A_FEW_MIB);
    CHECK(mm_heap_check(heap) == 0);
}

SCENARIO(many_any_fit_heaps_that_are_emptied_keep_a_few_mib_together) {
    size_t before = resident_with_table();
    for (int i = 0; i < 50; i++) {
        mm_heap *heap = mm_heap_create(MM_ANY_FIT);
        fill(heap, 1 << 14, 100);
        free_scattered(heap, 1 << 14, COUNT);
    }
    CHECK_AT_MOST(firmly_resident_bytes(), before + 2 * A_FEW_MIB);
}

static mm_heap *half_empty_heap(void) {
    mm_heap *heap = mm_heap_create(MM_ANY_FIT);
    fill(heap, COUNT, 80);
    for (size_t i = 0; i < COUNT / 2; i++)
        mm_heap_free(heap, blocks[i]);
    return heap;
}

#define HALF_OF_IT (COUNT / 2 * (size_t)112)

SCENARIO(a_trim_takes_the_small_freed_blocks_of_an_any_fit_heap) {
    size_t before = resident_with_table();
    half_empty_heap();
    CHECK(current_stats().retained_bytes >= HALF_OF_IT - MIB);
    mm_trim();
    CHECK_AT_MOST(resident_bytes(), before + HALF_OF_IT + A_FEW_MIB);
}

SCENARIO(they_lapse_in_a_process_that_only_calls_that_heap) {
    size_t before = resident_with_table();
    mm_heap *heap = half_empty_heap();
    for (int i = 0; i < 3000 && resident_bytes() > before + HALF_OF_IT + A_FEW_MIB; i++) {
        mm_heap_free(heap, mm_heap_malloc(heap, 80));
        usleep(10000);
    }
    CHECK_AT_MOST(resident_bytes(), before + HALF_OF_IT + A_FEW_MIB);
    CHECK(mm_heap_check(heap) == 0);
}

SCENARIO_WITH(a_chosen_bound_holds_for_an_any_fit_heap, "MM_RETAIN=4M") {
    size_t before = resident_with_table();
    half_empty_heap();
    CHECK_AT_MOST(current_stats().retained_bytes, 4 * MIB);
    CHECK_AT_MOST(resident_bytes(), before + HALF_OF_IT + A_FEW_MIB);
}

SCENARIO(an_any_fit_heap_reuses_memory_for_other_sizes_before_it_grows) {
    size_t before = resident_with_table();
    mm_heap *heap = half_empty_heap();
    fill(heap, HALF_OF_IT / 1000, 900);
    CHECK_AT_MOST(resident_bytes(), before + 2 * HALF_OF_IT + 2 * A_FEW_MIB);
}

static void make_bad_calls(void *unused) {
    (void)unused;
    mm_heap *gone = mm_heap_create(MM_ANY_FIT);
    fill(gone, 1000, 40);
    char *stale = blocks[999];
    mm_heap_destroy(gone);

    mm_heap *heap = mm_heap_create(MM_ANY_FIT);
    char *freed = mm_heap_malloc(heap, 200);
    char *live = mm_heap_malloc(heap, 200);
    mm_heap *inner = mm_heap_create_in(mm_heap_malloc(heap, 8192), 8192, MM_ANY_FIT);
    char *nested = mm_heap_malloc(inner, 40);
    memcpy(live + 48, live - 16, 16);
    mm_heap_free(heap, freed);
    memset(freed, 0xff, 200);
    char *bad[] = {freed, live + 64, live + 8, nested, stale, malloc(40)};
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        mm_heap_free(heap, bad[i]);
        CHECK(!mm_heap_owns(heap, bad[i]));
    }
    CHECK(mm_heap_owns(heap, live) && mm_heap_owns(inner, nested) && mm_heap_check(heap) == 0);
    CHECK(mm_heap_malloc(heap, 200) != mm_heap_malloc(heap, 200));
}

SCENARIO(an_any_fit_heap_stops_bad_frees) {
    resident_with_table();
    Outcome outcome = in_child(make_bad_calls, NULL);
    size_t messages = 0;
    for (const char *at = outcome.errors; (at = strstr(at, "mm_heap_free(): ")); at++)
        messages++;
    CHECK(outcome.status == 0 && messages == 6 && strstr(outcome.errors, "double free"));
}

static void overflow_into_freed_header(void *offset) {
    static char buffer[1 << 16];
    mm_heap *heap = mm_heap_create_in(buffer, sizeof buffer, MM_ANY_FIT);
    fill(heap, 30, 16);
    for (size_t i = 0; i < 30; i++)
        mm_heap_free(heap, blocks[i]);
    blocks[27][-16 + (ptrdiff_t)offset] ^= 0x41;
    CHECK(mm_heap_check(heap) != 0);
    for (char *p; (p = mm_heap_malloc(heap, 16));)
        CHECK(p > buffer && p < buffer + sizeof buffer && memset(p, 0, 16));
}

SCENARIO(a_damaged_header_leads_an_any_fit_heap_nowhere) {
    resident_with_table();
    for (size_t offset = 0; offset < 16; offset++)
        CHECK(in_child(overflow_into_freed_header, (void *)offset).status == 0);
}

static void serve_request(unsigned rule) {
    mm_heap *heap = mm_heap_create(rule);
    fill(heap, 3000, 100);
    mm_heap_destroy(heap);
}

SCENARIO(a_heap_for_each_request_needs_the_kernel_no_more_once_it_is_warm) {
    skip_if_emulated("the emulator's faults count too");
    resident_with_table();
    for (int i = 0; i < 50; i++)
        serve_request(MM_ANY_FIT);
    size_t calls = current_stats().system_calls;
    size_t faults = page_faults();
    for (int i = 0; i < 300; i++)
        serve_request(i % 3 ? MM_ANY_FIT : MM_BEST_FIT);
    CHECK_AT_MOST(current_stats().system_calls - calls, 30);
    CHECK_AT_MOST(page_faults() - faults, 300);
}

SCENARIO(ten_thousand_heaps_that_have_gone_keep_a_few_mib) {
    size_t before = resident_with_table();
    mm_heap **heaps = scratch(HEAPS * sizeof(mm_heap *));
    for (size_t i = 0; i < HEAPS; i++)
        fill(heaps[i] = mm_heap_create(i % 2 ? MM_ANY_FIT : MM_FIRST_FIT), 50, 100);
    for (size_t i = 0; i < HEAPS; i++)
        mm_heap_destroy(heaps[i]);
    CHECK_AT_MOST(resident_bytes(), before + A_FEW_MIB + MIB);
    CHECK_AT_MOST(count_mappings(), HEAPS / 20);
}

SCENARIO(free_pages_are_found_in_any_of_a_thousand_heaps) {
    enum { MANY = 1000, SIZE = 100000 };
    size_t before = resident_with_table();
    mm_heap **heaps = scratch(MANY * sizeof(mm_heap *));
    for (size_t i = 0; i < MANY; i++) {
        blocks[i] = memset(mm_heap_malloc(heaps[i] = mm_heap_create(0), SIZE), 1, SIZE);
        CHECK(mm_heap_malloc(heaps[i], 1));
    }
    for (size_t i = 0; i < MANY; i++)
        mm_heap_free(heaps[i * 7 % MANY], blocks[i * 7 % MANY]);
    CHECK_AT_MOST(resident_bytes(), before + MANY * (24 * KIB) + A_FEW_MIB);
    mm_trim();
    CHECK_AT_MOST(current_stats().retained_bytes, 64 * KIB);
}
