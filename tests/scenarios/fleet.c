/* A process is one of fifty: what it keeps when its work is done, and what its huge pages cost. */
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "scenarios/scenario.h"

#define A_FEW_MIB (7 * MIB)

enum { MOST_BLOCKS = 1 << 20 };

static char **blocks;

static size_t resident_with_table(void) {
    blocks = scratch(MOST_BLOCKS * sizeof *blocks);
    return proc_bytes("/proc/self/status", "VmRSS:");
}

/* The sizes span three doublings, and are freed in order or scattered. */
static void job(size_t bytes, size_t smallest, bool is_scattered) {
    Random random = random_seeded(smallest);
    size_t count = 0;
    for (size_t done = 0, size; done < bytes; done += size) {
        size = random_size(&random, smallest, 3);
        blocks[count++] = filled(size, 1);
    }
    while (count > 0) {
        char **block = &blocks[is_scattered ? random_below(&random, count) : count - 1];
        free(*block);
        *block = blocks[--count];
    }
}

static void do_jobs_and_wait(void *smallest) {
    size_t before = resident_with_table();
    for (int round = 0; round < 8; round++) {
        job(40 * MIB, (size_t)smallest, round % 2);
        CHECK_AT_MOST(round == 0 ? resident_bytes() : firmly_resident_bytes(), before + A_FEW_MIB);
    }
}

static void check_in_child(void (*work)(void *), void *argument) {
    Outcome outcome = in_child(work, argument);
    if (outcome.status != 0)
        fail(__FILE__, __LINE__, outcome.errors);
}

SCENARIO(a_worker_keeps_a_few_mib_after_each_job) {
    skip_if_emulated("it needs the real RSS");
    for (size_t smallest = 32; smallest <= MIB; smallest *= 16)
        check_in_child(do_jobs_and_wait, (void *)smallest);
}

/* The later blocks are too large for the holes among the earlier. */
static void job_with_holes(void) {
    enum { EARLIER = 200, LATER = 40 };
    for (size_t i = 0; i < EARLIER + LATER; i++) {
        for (size_t hole = 0; i == EARLIER && hole < EARLIER; hole += 4) {
            free(blocks[hole]);
            blocks[hole] = NULL;
        }
        blocks[i] = filled(i < EARLIER ? 300 * KIB : 500 * KIB, 1);
    }
    for (size_t i = 0; i < EARLIER + LATER; i++)
        free(blocks[i]);
}

SCENARIO(a_worker_keeps_no_more_for_the_holes_that_its_jobs_had) {
    skip_if_emulated("it needs the real RSS");
    filled(12 * MIB, 1);
    size_t before = resident_with_table();
    for (int round = 0; round < 4; round++) {
        job_with_holes();
        CHECK_AT_MOST(firmly_resident_bytes(), before + A_FEW_MIB);
    }
}

static void poll_with_one_size(size_t before) {
    for (int tenths = 0; tenths < 150 && resident_bytes() > before + A_FEW_MIB; tenths++) {
        free(launder(malloc(64)));
        usleep(100000);
    }
    CHECK_AT_MOST(resident_bytes(), before + A_FEW_MIB);
}

SCENARIO(a_worker_whose_calls_all_hit_its_cache_loses_its_lazy_pages) {
    size_t before = resident_with_table();
    for (int round = 0; round < 3; round++)
        job(200 * MIB, 200 * KIB, false);
    for (int i = 0; i < 100000; i++)
        free(launder(malloc(64)));
    CHECK(resident_bytes() > before + 150 * MIB);
    poll_with_one_size(before);
}

SCENARIO(a_worker_that_polls_loses_the_large_blocks_in_its_cache) {
    size_t before = resident_with_table();
    free(launder(malloc(64)));
    for (int i = 0; i < 5000; i++)
        free(launder(malloc(12 * MIB)));
    free(filled(12 * MIB, 1));
    CHECK(resident_bytes() > before + 11 * MIB);
    poll_with_one_size(before);
}

SCENARIO(no_call_releases_much_of_what_has_lapsed) {
    CHECK(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0 || getenv("EMULATED"));
    size_t before = resident_with_table();
    for (int round = 0; round < 3; round++)
        job(200 * MIB, 200 * KIB, false);
    size_t resident = resident_bytes();
    for (int calls = 0; resident > before + A_FEW_MIB; calls++) {
        CHECK(calls < 3000);
        free(launder(malloc(64)));
        size_t after = resident_bytes();
        CHECK_AT_MOST(resident, after + 70 * MIB);
        resident = after;
        usleep(5000);
    }
}

static pthread_barrier_t all_started;

static void *work_and_park(void *unused) {
    char *own[500];
    Random random = random_seeded(1);
    for (size_t i = 0; i < 100 * COUNT_OF(own); i++) {
        own[i % COUNT_OF(own)] = filled(random_between(&random, 16, 2000), 1);
        for (size_t n = 0; (i + 1) % COUNT_OF(own) == 0 && n < COUNT_OF(own); n++)
            free(own[n]);
    }
    pthread_barrier_wait(&all_started);
    pause();
    return unused;
}

static size_t resident_before_parking(size_t threads) {
    size_t before = resident_bytes();
    CHECK(pthread_barrier_init(&all_started, NULL, threads + 1) == 0);
    for (size_t i = 0; i < threads; i++)
        start_thread(work_and_park, NULL);
    pthread_barrier_wait(&all_started);
    return before;
}

SCENARIO_WITH(the_background_thread_takes_what_parked_threads_have_cached, "MM_BACKGROUND=on") {
    skip_if_emulated("it needs the real RSS");
    size_t before = resident_before_parking(24);
    for (int tenths = 0; tenths < 150 && resident_bytes() > before + A_FEW_MIB; tenths++)
        usleep(100000);
    CHECK_AT_MOST(resident_bytes(), before + A_FEW_MIB);
}

static char *use_start(size_t size) {
    char *p = malloc(size);
    CHECK(p);
    return memset(p, 1, KIB);
}

SCENARIO(untouched_blocks_let_no_spike_stay) {
    resident_with_table();
    for (int i = 0; i < 4000; i++)
        use_start(256 * KIB);
    size_t before = resident_bytes();
    for (int round = 0; round < 4; round++) {
        job(150 * MIB, 70 * KIB, round % 2);
        CHECK_AT_MOST(round == 0 ? resident_bytes() : firmly_resident_bytes(),
                      before + 2 * A_FEW_MIB);
    }
}

SCENARIO(barely_used_blocks_get_no_huge_page_in_the_place_of_a_larger_one) {
    enum { STACKS = 1000 };
    size_t before = resident_with_table();
    for (int i = 0; i < STACKS; i++) {
        if (i % 50 == 0)
            free(use_start(20 * MIB));
        use_start(256 * KIB);
        /* The header that a shrinking block leaves behind lies in such a place too. */
        if (i % 50 == 25)
            CHECK(launder(realloc(use_start(20 * MIB), 5 * MIB)));
    }
    CHECK_AT_MOST(resident_bytes(), before + 3 * STACKS * (size_t)getpagesize() + 4 * MIB);
}

SCENARIO(read_buffers_with_short_messages_cost_a_page_each) {
    enum { BUFFERS = 10000 };
    if (in_core_mode() || getpagesize() != 4 * KIB)
        skip("a buffer and its header may have two pages, or share one");
    size_t before = resident_with_table();
    for (int i = 0; i < BUFFERS; i++)
        use_start(8 * KIB);
    CHECK_AT_MOST(resident_bytes(), before + BUFFERS * 4 * KIB + 4 * MIB);
}

static void build_a_mib(void *unused) {
    (void)unused;
    for (size_t i = 0; i < MIB / 200; i++)
        filled(200, 1);
    CHECK_AT_MOST(proc_bytes("/proc/self/smaps_rollup", "Private_Dirty:"), 7 * MIB / 4);
}

/* Whatever the size of its parent. */
SCENARIO(a_small_forked_worker_takes_no_huge_page) {
    skip_if_emulated("only the kernel knows what is private");
    if (in_core_mode())
        skip("the heap's size decides");
    for (int step = 0; step < 16; step++) {
        for (size_t i = 0; i < MIB / 2 / 200; i++)
            filled(200, 1);
        check_in_child(build_a_mib, NULL);
    }
}

/* Without a limit on advice, there would be over 4,000. */
SCENARIO(large_holes_between_small_blocks_do_not_multiply_mappings) {
    skip_if_emulated("the mappings are the emulator's");
    resident_with_table();
    for (size_t i = 0; i < 3000; i++) {
        blocks[i] = use_start((3 + i % 4 * i % 7 * 5) * MIB);
        for (int n = 0; n < 50; n++)
            filled(600, 1);
    }
    for (size_t i = 0; i < 3000; i += 2)
        free(blocks[i]);
    CHECK_AT_MOST(count_mappings(), 1000);
}

SCENARIO(small_blocks_and_buffers_in_turn_do_not_multiply_mappings) {
    skip_if_emulated("the mappings are the emulator's");
    for (int round = 0; round < 400; round++) {
        for (int i = 0; i < 512; i++)
            CHECK(launder(malloc(4 * KIB - 16)));
        for (int i = 0; i < 60; i++)
            CHECK(launder(malloc(32 * KIB)));
    }
    for (int i = 0; i < 100 && !in_core_mode(); i++)
        CHECK(launder(malloc(32 * MIB)));
    CHECK_AT_MOST(count_mappings(), 700);
}

static void *keep_a_buffer(void *unused) {
    filled(100 * KIB, 1);
    pthread_barrier_wait(&all_started);
    return unused;
}

SCENARIO(a_refused_malloc_is_cheap_with_many_arenas) {
    enum { THREADS = 16, REFUSALS = 100 };
    skip_if_emulated("the limit is the emulator's");
    pthread_t threads[THREADS];
    CHECK(pthread_barrier_init(&all_started, NULL, THREADS) == 0);
    for (size_t i = 0; i < THREADS; i++)
        threads[i] = start_thread(keep_a_buffer, NULL);
    for (size_t i = 0; i < THREADS; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
    size_t limit = proc_bytes("/proc/self/status", "VmSize:") + 30 * MIB;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    while (launder(malloc(5000))) {
    }
    size_t calls = current_stats().system_calls;
    for (int i = 0; i < REFUSALS; i++)
        CHECK(!launder(malloc(5000)));
    CHECK_AT_MOST((current_stats().system_calls - calls) / REFUSALS, 80);
}

static void *rebuild_for_ever(void *unused) {
    char **own = scratch(30000 * sizeof *own);
    for (;;) {
        for (size_t i = 0; i < 30000; i++)
            own[i] = filled(1000, 1);
        for (size_t i = 0; i < 30000; i++)
            free(own[i]);
    }
    return unused;
}

static void free_and_trim(void *unused) {
    (void)unused;
    size_t before = resident_bytes();
    for (size_t i = 0; i < 100; i++)
        free(blocks[i]);
    malloc_trim(0);
    CHECK_AT_MOST(resident_bytes() + 90 * MIB, before);
}

/* On a loaded machine, a thread may stay preempted for longer than a fork waits. */
SCENARIO(children_of_a_busy_parent_can_release_its_heap) {
    enum { FORKS = 100 };
    skip_if_emulated("it needs the real RSS");
    resident_with_table();
    for (size_t i = 0; i < 100; i++)
        blocks[i] = filled(MIB, 1);
    start_thread(rebuild_for_ever, NULL);
    size_t stuck = 0;
    for (int i = 0; i < FORKS; i++, usleep(2000))
        stuck += in_child(free_and_trim, NULL).status != 0;
    CHECK_AT_MOST(stuck, FORKS / 25);
}

SCENARIO(one_trim_releases_what_lies_just_below_the_new_end) {
    for (size_t size = 3 * MIB; size < 6 * MIB; size += 300 * KIB) {
        mm_heap *heap = mm_heap_create(0);
        char *low = memset(mm_heap_malloc(heap, 600 * KIB), 1, 600 * KIB);
        CHECK(mm_heap_malloc(heap, 100));
        mm_heap_free(heap, memset(mm_heap_malloc(heap, size), 1, size));
        mm_heap_free(heap, low);
        mm_trim();
        CHECK_AT_MOST(current_stats().retained_bytes, 100 * KIB);
        mm_heap_destroy(heap);
    }
}

SCENARIO_WITH(memory_lapses_in_a_child_that_has_lost_the_background_thread, "MM_BACKGROUND=on") {
    skip_if_emulated("it needs the real RSS");
    size_t before = resident_with_table();
    for (int round = 0; round < 3; round++)
        job(60 * MIB, 200 * KIB, false);
    usleep(100000);
    pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
    if (child == 0) {
        job(20 * MIB, 200 * KIB, false);
        poll_with_one_size(before);
        _exit(0);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}
