/* The variables that change what a call does. */
#include <sys/wait.h>

#include "scenarios/scenario.h"

#define JUNK_IN_NEW 0xAA
#define JUNK_IN_FREED 0xDD

/* Whatever the program has not written reads as `byte`, through any series of reallocs. */
static void check_fill(int byte) {
    Random random = random_seeded(4);
    char *blocks[50] = {0};
    size_t sizes[50] = {0};
    for (int step = 0; step < 6000; step++) {
        size_t i = random_below(&random, COUNT_OF(blocks));
        size_t size = step % 1000 == 0 ? 33 * MIB + (size_t)step : random_size(&random, 1, 17);
        if (step % 3 == 0 && sizes[i] > 40)
            size = sizes[i] - 40 + random_below(&random, 80);
        if (step % 4 == 1) {
            free(blocks[i]);
            blocks[i] = step % 8 == 1 ? malloc(size) : aligned_alloc(64, size);
            sizes[i] = 0;
        } else {
            blocks[i] = realloc(blocks[i], size);
        }
        size_t kept = sizes[i] < size ? sizes[i] : size;
        CHECK(blocks[i] && is_filled(blocks[i], kept, 1));
        CHECK(is_filled(blocks[i] + kept, malloc_usable_size(blocks[i]) - kept, byte));
        memset(blocks[i], 1, sizes[i] = size);
    }
}

SCENARIO_WITH(zero_fill_holds_in_every_tier, "MM_FILL=zero") {
    check_fill(0);
}

SCENARIO_WITH(junk_fill_holds_in_every_tier, "MM_FILL=junk MM_RETAIN=64M") {
    check_fill(JUNK_IN_NEW);
    for (size_t size = 16; size < MIB; size *= 3) {
        char *p = calloc(1, size);
        CHECK(p && malloc(size) && is_filled(p, size, 0));
        free(launder(p));
        CHECK(is_filled(p, size, JUNK_IN_FREED));
    }
}

/* Leaves holes of 300, 100 and 200 KiB, and says which one serves a request. */
static int hole_chosen_for(size_t size) {
    static const size_t hole_sizes[] = {300 * KIB, 100 * KIB, 200 * KIB};
    uintptr_t holes[3];
    for (int i = 0; i < 3; i++) {
        holes[i] = (uintptr_t)filled(hole_sizes[i], 1);
        filled(250 * KIB, 1);
    }
    for (int i = 0; i < 3; i++)
        free((void *)holes[i]);
    uintptr_t p = (uintptr_t)filled(size, 1);
    return p == holes[0] ? 0 : p == holes[1] ? 1 : p == holes[2] ? 2 : -1;
}

SCENARIO(first_fit_is_the_default) {
    CHECK(hole_chosen_for(199 * KIB) == 0);
}

SCENARIO_WITH(best_fit_can_be_chosen, "MM_FIT=best") {
    CHECK(hole_chosen_for(199 * KIB) == 2);
}

SCENARIO_WITH(the_limit_counts_usable_bytes, "MM_LIMIT=4M") {
    void *blocks[5000];
    /* musl's block for libmm's fork handler is outside the limit. */
    size_t at_start = current_stats().live_bytes;
    for (size_t size = 1000; size < 3 * MIB; size *= 7) {
        size_t count = 0;
        while ((blocks[count] = malloc(size)))
            count++;
        size_t live = current_stats().live_bytes;
        CHECK(errno == ENOMEM && live <= 4 * MIB + at_start && live + size + size / 4 > 4 * MIB);
        CHECK(!realloc(launder(blocks[0]), 3 * size) && mm_owns(blocks[0]));
        CHECK((blocks[0] = realloc(blocks[0], size / 3)));
        while (count > 0)
            free(blocks[--count]);
    }
    char *p = malloc(3 * MIB);
    CHECK(p && malloc(200) && (p = realloc(p, 3 * MIB + 900 * KIB)));
}

/* One bit for each of the next calls, of every kind, that fails. */
static unsigned failing_calls(void) {
    void *p = NULL;
    void *results[6];
    results[0] = malloc(10);
    results[1] = calloc(1, 5000);
    results[2] = realloc(launder(results[0]), 12);
    free(NULL);
    static char buffer[1024];
    CHECK(!mm_malloc(0) && mm_heap_malloc(mm_heap_create_in(buffer, sizeof buffer, 0), 10));
    results[3] = posix_memalign(&p, 64, 10) == 0 ? p : NULL;
    results[4] = mm_malloc(40 * MIB);
    results[5] = aligned_alloc(64, 64);
    unsigned failing = 0;
    for (unsigned i = 0; i < COUNT_OF(results); i++)
        failing |= (unsigned)!results[i] << i;
    return failing;
}

SCENARIO_WITH(the_nth_call_fails, "MM_FAIL=3") {
    CHECK(failing_calls() == 0x04 && errno == ENOMEM);
    CHECK(failing_calls() == 0);
}

SCENARIO_WITH(the_nth_call_and_later_ones_fail, "MM_FAIL=4+ MM_LEAKS=1 MM_LOG=/dev/null") {
    CHECK(failing_calls() == 0x38);
    CHECK(failing_calls() == 0x3f);
}

static void exit_with_failing_calls(void *unused) {
    (void)unused;
    _exit((int)failing_calls());
}

SCENARIO_WITH(fork_inherits_the_count_of_calls, "MM_FAIL=8") {
    CHECK(failing_calls() == 0);
    CHECK(WEXITSTATUS(in_child(exit_with_failing_calls, NULL).status) == 0x02);
    CHECK(failing_calls() == 0x02);
}

SCENARIO(mallopt_sets_the_retention_bound) {
    CHECK(mallopt(M_TRIM_THRESHOLD, 16 << 20) == 1);
    free(filled(8 * MIB, 1));
    CHECK(current_stats().retained_bytes >= 7 * MIB);
    CHECK(mallopt(M_TRIM_THRESHOLD, 1 << 20) == 1 && mallopt(M_MXFAST, 0) == 1);
    free(filled(8 * MIB, 1));
    CHECK_AT_MOST(current_stats().retained_bytes, MIB);
}

static void *allocate_medium(void *unused) {
    (void)unused;
    return filled(100 * KIB, 1);
}

SCENARIO(mallopt_limits_the_arenas) {
    CHECK(mallopt(M_ARENA_MAX, 1) == 1);
    char *own = allocate_medium(NULL);
    CHECK_AT_MOST((size_t)((char *)in_thread(allocate_medium, NULL) - own), MIB);
}
