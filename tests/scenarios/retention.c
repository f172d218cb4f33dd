/* What the process keeps of the memory that it has freed, above all when its threads sleep. */
#include <semaphore.h>
#include <signal.h>
#include <sys/resource.h>

#include "scenarios/scenario.h"

#define RETENTION_BOUND (48 * MIB)
/* A thread's stack and its record, which are resident but not freed memory. */
#define THREAD_COST (48 * KIB)
#define ABOUT_NOTHING (64 * KIB)

/* An emulator's mincore answers in the host's pages, so there the library's own count stands in. */
static size_t resident_heap_bytes(void) {
    return getenv("EMULATED") ? resident_bytes() : current_stats().resident_bytes;
}

/* A thread that sleeps between the jobs that it is given. */
typedef struct Sleeper {
    pthread_t thread;
    sem_t wake;
    sem_t done;
    void (*job)(struct Sleeper *);
    Random random;
    size_t bytes;
    size_t smallest;
    unsigned doublings;
    char **blocks;
    size_t count;
} Sleeper;

static void *serve(void *argument) {
    Sleeper *sleeper = argument;
    while (sem_wait(&sleeper->wake) == 0 && sleeper->job) {
        sleeper->job(sleeper);
        sem_post(&sleeper->done);
    }
    return NULL;
}

static Sleeper *start_sleepers(size_t count, size_t bytes, size_t smallest, unsigned doublings) {
    Sleeper *sleepers = scratch(count * sizeof *sleepers);
    for (size_t i = 0; i < count; i++) {
        Sleeper *sleeper = &sleepers[i];
        *sleeper = (Sleeper){.random = random_seeded(i),
                             .bytes = bytes,
                             .smallest = smallest,
                             .doublings = doublings,
                             .blocks = scratch((bytes / smallest + 1) * sizeof(char *))};
        CHECK(sem_init(&sleeper->wake, 0, 0) == 0 && sem_init(&sleeper->done, 0, 0) == 0);
        sleeper->thread = start_thread(serve, sleeper);
    }
    return sleepers;
}

static void in_turn(Sleeper *sleepers, size_t count, void (*job)(Sleeper *)) {
    for (Sleeper *sleeper = sleepers; sleeper < sleepers + count; sleeper++) {
        sleeper->job = job;
        sem_post(&sleeper->wake);
        CHECK(job ? sem_wait(&sleeper->done) == 0 : pthread_join(sleeper->thread, NULL) == 0);
    }
}

static void end_sleepers(Sleeper *sleepers, size_t count) {
    in_turn(sleepers, count, NULL);
}

/* With no doublings, all blocks have the smallest size. */
static void fill(Sleeper *sleeper) {
    sleeper->count = 0;
    for (size_t bytes = 0, size = sleeper->smallest; bytes < sleeper->bytes; bytes += size) {
        if (sleeper->doublings > 0)
            size = random_size(&sleeper->random, sleeper->smallest, sleeper->doublings);
        sleeper->blocks[sleeper->count++] = filled(size, 1);
    }
}

static void free_down_to(Sleeper *sleeper, size_t count) {
    while (sleeper->count > count) {
        char **block = &sleeper->blocks[random_below(&sleeper->random, sleeper->count)];
        free(*block);
        *block = sleeper->blocks[--sleeper->count];
    }
}

static void free_half(Sleeper *sleeper) {
    free_down_to(sleeper, sleeper->count / 2);
}

static void free_all(Sleeper *sleeper) {
    free_down_to(sleeper, 0);
}

static void churn(Sleeper *sleeper) {
    for (int round = 0; round < 2; round++) {
        fill(sleeper);
        free_all(sleeper);
    }
}

/* Sizes with few live blocks earn their bins only by many requests. */
static void fill_bins(Sleeper *sleeper) {
    for (int round = 0; round < 16; round++)
        churn(sleeper);
}

static void check_sleepers(size_t count, size_t bytes, size_t smallest, unsigned doublings,
                           size_t bound) {
    Sleeper *sleepers = start_sleepers(count, bytes, smallest, doublings);
    size_t before = resident_bytes() + count * THREAD_COST;
    for (size_t i = 0; i < count; i++) {
        in_turn(&sleepers[i], 1, i % 4 ? churn : fill_bins);
        CHECK_AT_MOST(resident_bytes(), before + bound);
        if (i % 16 == 15)
            CHECK_AT_MOST(current_stats().retained_bytes, bound);
    }
    malloc_trim(0);
    CHECK_AT_MOST(resident_bytes(), before + 4 * MIB);
    CHECK_AT_MOST(current_stats().retained_bytes, MIB);
}

SCENARIO(hundreds_of_sleepers_stay_within_the_bound) {
    check_sleepers(256, MIB / 2, 128, 7, RETENTION_BOUND);
}

SCENARIO(sleepers_with_large_blocks_stay_within_the_bound) {
    check_sleepers(32, 8 * MIB, 16 * KIB, 6, RETENTION_BOUND);
}

SCENARIO(what_waits_in_the_bins_of_sleepers_is_no_reason_to_keep_more) {
    enum { THREADS = 16 };
    const size_t for_bins = 40 * MIB;
    const size_t for_the_rest = 10 * MIB + THREADS * (3 * MIB / 2 + THREAD_COST);
    skip_if_emulated("it needs the real RSS");
    Sleeper *sleepers = start_sleepers(THREADS, 4 * MIB, 2 * KIB, 2);
    size_t before = firmly_resident_bytes();
    for (int round = 0; round < 80; round++) {
        in_turn(sleepers, THREADS, fill);
        in_turn(sleepers, THREADS, free_all);
        CHECK_AT_MOST(firmly_resident_bytes(), before + for_bins + for_the_rest);
    }
}

SCENARIO_WITH(sleepers_stay_within_a_chosen_bound, "MM_RETAIN=8M") {
    check_sleepers(64, MIB, 64, 8, 8 * MIB);
}

/* Whether the busy heap is the older or the newer. */
SCENARIO_WITH(the_longest_unused_pages_go_first, "MM_RETAIN=16M") {
    enum { COUNT = 200, SIZE = 128 * KIB };
    for (size_t busy = 0; busy < 2; busy++) {
        mm_heap *heaps[] = {mm_heap_create(0), mm_heap_create(0)};
        void *unused[COUNT];
        for (size_t i = 0; i < COUNT; i++)
            unused[i] = memset(mm_heap_malloc(heaps[1 - busy], SIZE), 1, SIZE);
        size_t faults = 0;
        for (size_t i = 0; i < COUNT; i++) {
            faults = i == 2 ? page_faults() : faults;
            mm_heap_free(heaps[busy], memset(mm_heap_malloc(heaps[busy], 2 * MIB), 1, 2 * MIB));
            mm_heap_free(heaps[1 - busy], unused[i]);
        }
        /* Until the first release, all pages are of one age. */
        CHECK_AT_MOST(page_faults() - faults, 2 * MIB / (size_t)getpagesize() + 20);
        mm_heap_destroy(heaps[0]);
        mm_heap_destroy(heaps[1]);
    }
}

static void trim(Sleeper *unused) {
    (void)unused;
    CHECK(malloc_trim(0) == 1);
}

SCENARIO(a_trim_from_any_thread_reaches_sleepers) {
    enum { THREADS = 8 };
    Sleeper *sleepers = start_sleepers(THREADS + 1, 2 * MIB, 64, 8);
    for (int round = 0; round < 3; round++) {
        in_turn(sleepers, THREADS, fill_bins);
        CHECK(in_core_mode() || mallinfo2().fsmblks > MIB);
        in_turn(&sleepers[THREADS - round], 1, trim);
        CHECK(mallinfo2().fsmblks == 0);
        CHECK_AT_MOST(current_stats().retained_bytes, ABOUT_NOTHING);
        CHECK_AT_MOST(resident_heap_bytes(), MIB);
    }
}

static void allocate_one(Sleeper *sleeper) {
    sleeper->blocks[sleeper->count++] = filled(sleeper->smallest, 1);
}

static void churn_and_keep_one(Sleeper *sleeper) {
    fill_bins(sleeper);
    allocate_one(sleeper);
}

SCENARIO_WITH(without_a_barrier_threads_drain_at_their_next_call, "MM_MEMBARRIER=off") {
    if (in_core_mode())
        skip("there are no bins");
    void (*const next_calls[])(Sleeper *) = {allocate_one, free_all};
    Sleeper *sleepers = start_sleepers(COUNT_OF(next_calls), 4 * MIB, 64, 8);
    in_turn(sleepers, COUNT_OF(next_calls), churn_and_keep_one);
    malloc_trim(0);
    for (size_t i = 0; i < COUNT_OF(next_calls); i++) {
        CHECK(mallinfo2().fsmblks > 2 * ABOUT_NOTHING);
        in_turn(&sleepers[i], 1, next_calls[i]);
    }
    CHECK_AT_MOST(mallinfo2().fsmblks, ABOUT_NOTHING);
    malloc_trim(0);
    CHECK_AT_MOST(resident_heap_bytes(), MIB);
}

static void free_middle(Sleeper *sleeper) {
    free(sleeper->blocks[sleeper->count / 2]);
}

/* A trim leaves a full slab as it is, so only the closed bin keeps this free off the fast path. */
SCENARIO_WITH(a_closed_bin_refuses_a_free_into_a_full_slab, "MM_MEMBARRIER=off") {
    if (in_core_mode())
        skip("there are no bins");
    Sleeper *sleeper = start_sleepers(1, 4 * MIB, 64, 8);
    in_turn(sleeper, 1, fill_bins);
    sleeper->doublings = 0;
    in_turn(sleeper, 1, fill);
    malloc_trim(0);
    size_t binned = mallinfo2().fsmblks;
    CHECK(binned > MIB / 2 && current_stats().retained_bytes >= binned);
    in_turn(sleeper, 1, free_middle);
    CHECK_AT_MOST(mallinfo2().fsmblks, ABOUT_NOTHING);
}

static void doze(int signal) {
    (void)signal;
    int saved_errno = errno;
    nanosleep(&(struct timespec){.tv_nsec = 500000}, NULL);
    errno = saved_errno;
}

static bool is_stopped;

static void *stay_on_the_fast_path(void *unused) {
    for (size_t turn = 0; !__atomic_load_n(&is_stopped, __ATOMIC_RELAXED); turn++) {
        volatile size_t *blocks[8];
        for (size_t i = 0; i < COUNT_OF(blocks); i++) {
            blocks[i] = malloc(64);
            CHECK(blocks[i]);
            *blocks[i] = turn + i;
        }
        for (size_t i = 0; i < COUNT_OF(blocks); i++) {
            CHECK(*blocks[i] == turn + i);
            free((void *)blocks[i]);
        }
    }
    return unused;
}

SCENARIO(a_trim_spares_a_thread_that_is_stopped_in_the_middle_of_a_call) {
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = doze}, NULL) == 0);
    pthread_t thread = start_thread(stay_on_the_fast_path, NULL);
    for (int round = 0; round < 200; round++) {
        usleep(700);
        CHECK(pthread_kill(thread, SIGUSR1) == 0);
        usleep(100);
        malloc_trim(0);
    }
    __atomic_store_n(&is_stopped, true, __ATOMIC_RELAXED);
    CHECK(pthread_join(thread, NULL) == 0);
}

static void free_anothers_block(Sleeper *sleeper) {
    free(sleeper->blocks[0]);
}

static void allocate_a_large_block(Sleeper *unused) {
    (void)unused;
    CHECK(malloc(8 * MIB));
}

SCENARIO_WITH(without_a_barrier_calls_that_pass_the_bins_by_drain_them_too, "MM_MEMBARRIER=off") {
    if (in_core_mode())
        skip("there are no bins");
    Sleeper *sleepers = start_sleepers(3, 4 * MIB, 64, 8);
    in_turn(sleepers, 2, churn);
    fill(&sleepers[2]);
    sleepers[0].blocks[0] = sleepers[2].blocks[sleepers[2].count - 1];
    malloc_trim(0);
    in_turn(&sleepers[0], 1, free_anothers_block);
    in_turn(&sleepers[1], 1, allocate_a_large_block);
    CHECK_AT_MOST(mallinfo2().fsmblks, ABOUT_NOTHING);
}

static void free_most(Sleeper *sleeper) {
    free_down_to(sleeper, sleeper->count / 8);
}

SCENARIO_WITH(the_bound_holds_when_a_thread_with_sparse_slabs_ends, "MM_RETAIN=8M") {
    Sleeper *owner = start_sleepers(1, 48 * MIB, 256, 0);
    in_turn(owner, 1, fill);
    in_turn(owner, 1, free_most);
    CHECK_AT_MOST(current_stats().retained_bytes, 8 * MIB);
    end_sleepers(owner, 1);
    CHECK_AT_MOST(current_stats().retained_bytes, 8 * MIB);
}

SCENARIO_WITH(slabs_freed_by_a_sleeper_and_by_others_are_released, "MM_RETAIN=8M") {
    Sleeper *owner = start_sleepers(1, 64 * MIB, 128, 5);
    size_t before = resident_bytes();
    in_turn(owner, 1, fill);
    in_turn(owner, 1, free_half);
    free_all(owner);
    CHECK_AT_MOST(resident_bytes(), before + 10 * MIB);
}

SCENARIO(holes_that_a_sleeper_made_in_an_ended_threads_slabs_are_filled) {
    Sleeper *sleepers = start_sleepers(3, 48 * MIB, 200, 0);
    Sleeper *ended = &sleepers[0];
    Sleeper *freeing = &sleepers[1];
    Sleeper *filling = &sleepers[2];
    in_turn(ended, 1, fill);
    end_sleepers(ended, 1);
    freeing->blocks = ended->blocks;
    freeing->count = ended->count;
    in_turn(freeing, 1, allocate_one);
    in_turn(freeing, 1, free_half);
    in_turn(filling, 1, allocate_one);
    size_t before = current_stats().mapped_bytes;
    filling->bytes = 22 * MIB;
    in_turn(filling, 1, fill);
    CHECK_AT_MOST(current_stats().mapped_bytes, before + 4 * MIB);
}

SCENARIO(ended_threads_leave_nothing_in_the_accounts) {
    enum { THREADS = 24 };
    size_t live_before = current_stats().live_bytes;
    for (size_t round = 0; round < 4; round++) {
        Sleeper *sleepers = start_sleepers(THREADS, (256 * KIB) << round, 64, 4 + 3 * round);
        in_turn(sleepers, THREADS, churn);
        in_turn(sleepers, THREADS, fill);
        in_turn(sleepers, THREADS, free_half);
        for (size_t i = 0; i < THREADS; i++)
            free_half(&sleepers[i]);
        end_sleepers(sleepers, THREADS);
        for (size_t i = 0; i < THREADS; i++)
            free_all(&sleepers[i]);
        malloc_trim(0);
        CHECK_AT_MOST(current_stats().retained_bytes, ABOUT_NOTHING);
        CHECK_AT_MOST(current_stats().live_bytes, live_before + ABOUT_NOTHING);
        CHECK_AT_MOST(resident_heap_bytes(), MIB);
    }
}

static void use_one_size(size_t size) {
    for (int step = 0; step < 5000; step++)
        free(malloc(size));
}

SCENARIO(a_trim_threshold_bounds_free_memory_and_leaves_the_bins_on) {
    static const size_t thresholds[] = {8 * MIB, 128 * KIB, 0};
    Sleeper *sleeper = start_sleepers(1, 24 * MIB, 128, 10);
    for (size_t i = 0; i < COUNT_OF(thresholds); i++) {
        CHECK(mallopt(M_TRIM_THRESHOLD, (int)thresholds[i]) == 1);
        churn(sleeper);
        /* Lazy pages go by what is live, such as a sanitizer's blocks. */
        CHECK_AT_MOST(mallinfo2().keepcost, thresholds[i] + mallinfo2().uordblks + ABOUT_NOTHING);
        /* The bins keep 2 MiB, and the slabs behind them as much again and the threshold. */
        CHECK_AT_MOST(resident_heap_bytes(), 2 * thresholds[i] + 7 * MIB);
        if (in_core_mode())
            continue;
        for (size_t size = 16; size <= 32 * KIB; size *= 2) {
            /* Bins that other sizes have filled take some thousand calls to make room. */
            use_one_size(size);
            size_t calls = current_stats().system_calls;
            use_one_size(size);
            CHECK_AT_MOST(current_stats().system_calls - calls, 0);
            void *p = filled(size, 1);
            size_t binned = mallinfo2().fsmblks;
            free(p);
            CHECK(mallinfo2().fsmblks >= binned + size);
        }
    }
}

SCENARIO(a_touched_reserve_is_never_released) {
    skip_if_emulated("the page faults are the emulator's");
    Sleeper *sleeper = start_sleepers(1, 80 * MIB, 256, 13);
    CHECK(mallopt(M_TRIM_THRESHOLD, -1) == 1 && mallopt(M_MMAP_MAX, 0) == 1);
    free(filled(160 * MIB, 1));
    size_t resident = resident_bytes();
    struct rusage before;
    struct rusage after;
    CHECK(getrusage(RUSAGE_SELF, &before) == 0);
    churn(sleeper);
    free(filled(40 * MIB, 1));
    CHECK(getrusage(RUSAGE_SELF, &after) == 0);
    /* The thread's own tables are not part of the reserve. */
    CHECK_AT_MOST((size_t)(after.ru_minflt - before.ru_minflt), 64);
    CHECK(resident_bytes() + MIB >= resident && resident >= 160 * MIB);
}

SCENARIO(threads_that_hold_a_few_blocks_of_many_sizes_take_little_more_than_those) {
    enum { THREADS = 100, BYTES = 400 * KIB };
    Sleeper *holders = start_sleepers(THREADS, BYTES, 512, 2);
    size_t before = resident_bytes();
    in_turn(holders, THREADS, fill);
    CHECK_AT_MOST((resident_bytes() - before) / THREADS, BYTES + BYTES / 6 + THREAD_COST);
}
