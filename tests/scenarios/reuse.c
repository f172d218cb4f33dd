/* Memory that a program needs again stops costing it page faults, and goes when it no longer does.
 */
#include <sys/resource.h>

#include "scenarios/scenario.h"

#define BOUND (10 * MIB)
#define CYCLE (160 * MIB)

static char **blocks;

static void cycle(size_t bytes, size_t size, size_t touched) {
    blocks = blocks ? blocks : scratch(CYCLE / 100 * sizeof *blocks);
    for (size_t i = 0; i < bytes / size; i++) {
        CHECK((blocks[i] = malloc(size)));
        memset(blocks[i], 1, touched);
    }
    for (size_t i = 0; i < bytes / size; i++)
        free(blocks[i]);
}

static size_t faults_once_warm(size_t bytes, size_t size, size_t touched) {
    for (int round = 0; round < 3; round++)
        cycle(bytes, size, touched);
    size_t before = page_faults();
    cycle(bytes, size, touched);
    return page_faults() - before;
}

static size_t resident_with_table(void) {
    cycle(0, 1, 0);
    return proc_bytes("/proc/self/status", "VmRSS:");
}

SCENARIO_WITH(a_cycle_above_the_bound_stops_faulting_and_stays_the_kernels, "MM_HUGE_PAGES=off") {
    size_t before = resident_with_table();
    cycle(CYCLE, 400, 400);
    CHECK_AT_MOST(resident_bytes(), before + BOUND);
    CHECK_AT_MOST(faults_once_warm(CYCLE, 400, 400), CYCLE / (size_t)getpagesize() / 20);
    CHECK_AT_MOST(firmly_resident_bytes(), before + BOUND);
    malloc_trim(0);
    CHECK_AT_MOST(resident_bytes(), before + 4 * MIB);
}

SCENARIO(batches_of_barely_touched_buffers_stop_faulting) {
    CHECK_AT_MOST(faults_once_warm(300 * MIB, MIB, 100), 30);
}

SCENARIO_WITH(a_chosen_bound_learns_nothing, "MM_RETAIN=32M") {
    size_t before = resident_with_table();
    faults_once_warm(CYCLE, MIB, MIB);
    CHECK_AT_MOST(resident_bytes(), before + 32 * MIB);
}

SCENARIO(phases_of_small_and_large_blocks_share_their_pages) {
    size_t before = resident_with_table();
    for (int phase = 0; phase < 8; phase++)
        cycle(32 * MIB, phase % 2 ? 700 * KIB : 3000, phase % 2 ? 700 * KIB : 3000);
    CHECK_AT_MOST(peak_resident_bytes(), before + 48 * MIB);
}

static pthread_barrier_t done;

static void *cycle_and_sleep(void *rounds) {
    for (size_t round = 0; round < (size_t)rounds; round++)
        cycle(24 * MIB, 500 * KIB, 500 * KIB);
    pthread_barrier_wait(&done);
    pause();
    return NULL;
}

SCENARIO(threads_in_turn_share_the_pages_of_large_blocks) {
    size_t before = resident_with_table();
    size_t faults = 0;
    CHECK(pthread_barrier_init(&done, NULL, 2) == 0);
    for (int i = 0; i < 6; i++) {
        faults = i == 1 ? page_faults() : faults;
        /* The first shows that the pages are needed again. */
        start_thread(cycle_and_sleep, i == 0 ? (void *)3 : (void *)1);
        pthread_barrier_wait(&done);
    }
    CHECK_AT_MOST(peak_resident_bytes(), before + 32 * MIB);
    CHECK_AT_MOST(page_faults() - faults, 16 * MIB / (size_t)getpagesize());
}

SCENARIO(free_pages_that_cannot_serve_do_not_raise_the_peak) {
    if (in_core_mode())
        skip("the same pages serve");
    size_t before = resident_with_table();
    cycle(40 * MIB, MIB, MIB);
    filled(48 * MIB, 1);
    CHECK_AT_MOST(peak_resident_bytes(), before + 56 * MIB);
}

SCENARIO(a_shrunk_block_gives_the_rest_up) {
    for (size_t size = 96; size <= 96 * MIB; size *= 4) {
        char *p = realloc(filled(size, 1), size / 3 * 2);
        CHECK(p && is_filled(p, size / 3 * 2, 1));
        CHECK_AT_MOST(malloc_usable_size(p),
                      size / 4 * 3 + (size > MIB ? (size_t)getpagesize() : 0));
        free(p);
    }
}

SCENARIO(steady_churn_under_a_trim_threshold_stops_faulting) {
    CHECK(mallopt(M_TRIM_THRESHOLD, (int)MIB) == 1);
    char *live[300] = {0};
    Random random = random_seeded(1);
    size_t faults = 0;
    for (int step = 0; step < 12000; step++) {
        faults = step == 9000 ? page_faults() : faults;
        char **block = &live[random_below(&random, COUNT_OF(live))];
        free(*block);
        *block = filled(random_between(&random, 20 * KIB, 120 * KIB), 1);
    }
    CHECK_AT_MOST(page_faults() - faults, 1000);
}

SCENARIO(trimming_after_each_small_job_stops_faulting) {
    size_t faults = 0;
    for (int job = 0; job < 300; job++) {
        faults = job == 100 ? page_faults() : faults;
        cycle(30 * KIB, 100 + job % 5 * 100, 100);
        malloc_trim(0);
    }
    CHECK_AT_MOST(page_faults() - faults, 100);
    faults_once_warm(8 * MIB, MIB, MIB);
    CHECK(malloc_trim(0) == 1);
}

SCENARIO(trimming_after_each_small_job_of_many_sizes_is_cheap_beside_a_large_heap) {
    Random random = random_seeded(1);
    for (int i = 0; i < 100000; i++)
        filled(random_between(&random, 16, 200), 1);
    size_t calls = 0;
    for (int job = 0; job < 200; job++) {
        calls = job == 100 ? current_stats().system_calls : calls;
        char *temporary[200];
        for (size_t i = 0; i < COUNT_OF(temporary); i++)
            temporary[i] = filled(random_size(&random, 16, 9), 1);
        for (size_t i = 0; i < COUNT_OF(temporary); i++)
            free(temporary[i]);
        malloc_trim(0);
    }
    CHECK_AT_MOST(current_stats().system_calls - calls, 400);
}

SCENARIO(an_impossible_request_leaves_the_heap_as_it_is) {
    faults_once_warm(16 * MIB, 5000, 5000);
    size_t retained = current_stats().retained_bytes;
    CHECK(retained > 8 * MIB && !malloc(launder_size((size_t)1 << 51)));
    CHECK(current_stats().retained_bytes >= retained);
}

SCENARIO(a_cache_that_evicts_when_malloc_fails_keeps_its_pages) {
    resident_with_table();
    size_t limit = proc_bytes("/proc/self/status", "VmSize:") + 40 * MIB;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    Random random = random_seeded(1);
    size_t count = 0;
    size_t faults = 0;
    for (size_t evictions = 0; evictions < 3000;) {
        size_t size = random_between(&random, 500, 6000);
        char *p;
        while (!(p = malloc(size))) {
            faults = evictions++ == 0 ? page_faults() : faults;
            char **victim = &blocks[random_below(&random, count)];
            free(*victim);
            *victim = blocks[--count];
        }
        blocks[count++] = memset(p, 1, size);
    }
    CHECK_AT_MOST(page_faults() - faults, 600);
}

static void check_tables_go(unsigned rule) {
    enum { COUNT = 8000, SIZE = 64 * KIB };
    size_t before = resident_with_table();
    mm_heap *heap = mm_heap_create(rule);
    for (size_t i = 0; i < COUNT; i++)
        CHECK((blocks[i] = mm_heap_malloc(heap, SIZE + i % 7 * 64)));
    for (size_t i = 0; i < COUNT; i += 2)
        mm_heap_free(heap, blocks[i]);
    for (size_t alignment = 4 * KIB; alignment <= 32 * KIB; alignment *= 2)
        mm_heap_free(heap, mm_heap_aligned_alloc(heap, alignment, SIZE));
    for (size_t i = 1; i < COUNT - 1; i += 2)
        mm_heap_free(heap, blocks[i]);
    CHECK_AT_MOST(firmly_resident_bytes(), before + BOUND + 4 * MIB);
    mm_trim();
    CHECK_AT_MOST(resident_bytes(), before + MIB);
    mm_heap_destroy(heap);
}

SCENARIO(indexes_and_tables_go_with_a_trim) {
    check_tables_go(MM_FIRST_FIT);
    check_tables_go(MM_BEST_FIT);
}
