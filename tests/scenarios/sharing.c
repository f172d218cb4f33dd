/* Memory belongs to the process: what one thread frees serves the others. */
#include <semaphore.h>
#include <sys/mman.h>

#include "scenarios/scenario.h"

static sem_t turns[600];

/* Runs `work` on so many threads at once, each with its number. */
static void on_threads(size_t count, void *(*work)(void *)) {
    static pthread_t threads[COUNT_OF(turns)];
    pthread_attr_t attributes;
    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstacksize(&attributes, 256 * KIB) == 0);
    for (size_t i = 0; i < count; i++)
        CHECK(pthread_create(&threads[i], &attributes, work, (void *)i) == 0);
    for (size_t i = 0; i < count; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

static void give_first_turn(void) {
    for (size_t i = 0; i < COUNT_OF(turns); i++)
        CHECK(sem_init(&turns[i], 0, i == 0) == 0);
}

enum { ENTRIES = 150000, UPDATERS = 6 };

static char **table;

static void update(size_t seed, size_t smallest) {
    Random random = random_seeded(seed);
    for (size_t step = 0; step < ENTRIES; step++) {
        char *entry = filled(random_between(&random, smallest, 2 * smallest), 1);
        free(__atomic_exchange_n(&table[random_below(&random, ENTRIES)], entry, __ATOMIC_ACQ_REL));
    }
}

static void *update_at_once(void *number) {
    update((size_t)number, 100);
    return NULL;
}

static void *update_in_turn(void *number) {
    sem_wait(&turns[(size_t)number]);
    update((size_t)number, 100);
    sem_post(&turns[(size_t)number + 1]);
    return NULL;
}

static void check_updates(void *(*updater)(void *)) {
    table = scratch(ENTRIES * sizeof *table);
    give_first_turn();
    size_t before = resident_bytes();
    for (size_t i = 0; i < ENTRIES; i++)
        table[i] = filled(100 + i % 101, 1);
    on_threads(UPDATERS, updater);
    /* Core mode has a header for each block. */
    CHECK_AT_MOST(resident_bytes() - before, current_stats().live_bytes / 4 * 5 + 6 * MIB);
}

SCENARIO(a_table_that_others_update_at_once_stays_near_its_live_bytes) {
    check_updates(update_at_once);
}

SCENARIO(a_table_that_others_update_in_turns_stays_near_its_live_bytes) {
    check_updates(update_in_turn);
}

enum { HANDED_OVER = 1000, CACHE_LINE = 64 };

static void *replace_every_other(void *unused) {
    for (size_t step = 0; step < 400 * (size_t)HANDED_OVER; step++) {
        char **entry = &table[2 * (step % HANDED_OVER)];
        free(*entry);
        *entry = filled(16, 1);
    }
    return unused;
}

SCENARIO(a_thread_that_is_handed_blocks_soon_shares_no_cache_line_with_the_giver) {
    if (in_core_mode())
        skip("there is one heap for all threads");
    table = scratch(2 * sizeof *table * HANDED_OVER);
    for (size_t i = 0; i < 2 * (size_t)HANDED_OVER; i++)
        table[i] = filled(16, 1);
    in_thread(replace_every_other, NULL);
    for (size_t own = 1; own < 2 * (size_t)HANDED_OVER; own += 2)
        for (size_t its = 0; its < 2 * (size_t)HANDED_OVER; its += 2)
            CHECK((uintptr_t)table[own] / CACHE_LINE != (uintptr_t)table[its] / CACHE_LINE);
}

static void *replace_all_once(void *size) {
    for (int i = 0; i < 5000; i++)
        free(filled((size_t)size, 1));
    size_t reused = 0;
    for (size_t i = 0; i < HANDED_OVER; i++) {
        uintptr_t old = (uintptr_t)table[i];
        free(table[i]);
        table[i] = filled((size_t)size, 1);
        reused += (uintptr_t)table[i] == old;
    }
    CHECK_AT_MOST(HANDED_OVER - reused, HANDED_OVER / 4);
    return NULL;
}

SCENARIO(a_thread_that_replaces_anothers_blocks_mostly_gets_the_warm_ones) {
    if (in_core_mode())
        skip("there are no caches");
    table = scratch(sizeof *table * HANDED_OVER);
    for (size_t size = 64; size <= 60 * KIB; size *= 5) {
        for (size_t i = 0; i < HANDED_OVER; i++)
            table[i] = filled(size, 1);
        in_thread(replace_all_once, (void *)size);
    }
}

enum { PRODUCERS = 48, ROUNDS = 120, MESSAGES = 12 };

static char *mailboxes[PRODUCERS][MESSAGES];
static size_t faults_when_warm;

/* The last thread is the consumer, and each producer has one batch under way. */
static void *produce_or_consume(void *argument) {
    size_t number = (size_t)argument;
    Random random = random_seeded(number);
    for (int round = 0; round < ROUNDS && number < PRODUCERS; round++) {
        for (size_t i = 0; i < MESSAGES; i++)
            mailboxes[number][i] = filled(random_between(&random, 50, 6000), (int)number);
        sem_post(&turns[PRODUCERS + number]);
        sem_wait(&turns[2 * PRODUCERS + number]);
    }
    for (size_t batch = 0; batch < (size_t)ROUNDS * PRODUCERS && number == PRODUCERS; batch++) {
        size_t sender = batch % PRODUCERS;
        if (batch == ROUNDS / 4 * 3 * PRODUCERS)
            faults_when_warm = page_faults();
        sem_wait(&turns[PRODUCERS + sender]);
        for (size_t i = 0; i < MESSAGES; i++) {
            CHECK(is_filled(mailboxes[sender][i], 50, (int)sender));
            free(mailboxes[sender][i]);
        }
        sem_post(&turns[2 * PRODUCERS + sender]);
    }
    return NULL;
}

SCENARIO(many_producers_and_one_consumer_stay_small_and_warm) {
    give_first_turn();
    size_t before = peak_resident_bytes();
    on_threads(PRODUCERS + 1, produce_or_consume);
    CHECK_AT_MOST(peak_resident_bytes() - before, PRODUCERS * (512 * KIB));
    CHECK_AT_MOST(page_faults() - faults_when_warm, ROUNDS / 4 * PRODUCERS * MESSAGES / 10);
}

enum { PHASE_BYTES = 16 << 20 };

static size_t phase_size;

static void *fill_phase(void *unused) {
    for (size_t i = 0; i < PHASE_BYTES / phase_size; i++)
        table[i] = filled(phase_size, 1);
    return unused;
}

static void *thin_phase_out(void *unused) {
    Random random = random_seeded(phase_size);
    for (size_t i = 0; i < PHASE_BYTES / phase_size; i++)
        if (random_below(&random, 16) > 0)
            free(table[i]);
    return unused;
}

SCENARIO(holes_serve_a_new_size_whichever_thread_left_them) {
    table = scratch(PHASE_BYTES / 80 * sizeof *table);
    for (size_t phase = 0; phase < 8; phase++) {
        phase_size = 80 + 32 * phase;
        phase % 2 ? in_thread(fill_phase, NULL) : fill_phase(NULL);
        phase % 3 ? in_thread(thin_phase_out, NULL) : thin_phase_out(NULL);
    }
    /* Without reuse, all eight phases would still be there. */
    CHECK_AT_MOST(current_stats().mapped_bytes, 3 * (size_t)PHASE_BYTES);
}

static void serve_request(Random *random) {
    char *blocks[150];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = filled(random_between(random, 16, 500), 1);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
}

enum { REQUESTS = 16 };

static void *serve_in_turn(void *argument) {
    size_t number = (size_t)argument;
    Random random = random_seeded(number);
    for (int request = 0; request < REQUESTS; request++) {
        sem_wait(&turns[number]);
        if (number == 0 && request == REQUESTS / 2)
            faults_when_warm = page_faults();
        if (number == 0 && request == REQUESTS - 1)
            CHECK_AT_MOST(page_faults() - faults_when_warm, REQUESTS / 2 * COUNT_OF(turns));
        serve_request(&random);
        sem_post(&turns[(number + 1) % COUNT_OF(turns)]);
    }
    return NULL;
}

SCENARIO(hundreds_of_threads_in_turn_stop_faulting) {
    skip_if_emulated("the page faults are the emulator's");
    give_first_turn();
    on_threads(COUNT_OF(turns), serve_in_turn);
}

static pthread_barrier_t all_there;

static void *serve_in_wave(void *number) {
    Random random = random_seeded((size_t)number);
    serve_request(&random);
    pthread_barrier_wait(&all_there);
    serve_request(&random);
    return NULL;
}

SCENARIO(waves_of_short_threads_stop_faulting) {
    enum { THREADS = 64, WAVES = 10 };
    CHECK(pthread_barrier_init(&all_there, NULL, THREADS) == 0);
    for (int wave = 0; wave < 4 * WAVES; wave++) {
        if (wave == 3 * WAVES)
            faults_when_warm = page_faults();
        on_threads(THREADS, serve_in_wave);
    }
    CHECK_AT_MOST(page_faults() - faults_when_warm, 2 * WAVES * THREADS);
}

/* mallinfo2 shows that the block went into a cache, and came out of it again. */
static void check_cache_serves(size_t size) {
    for (int i = 0; i < 3000; i++)
        free(launder(malloc(size)));
    size_t cached = mallinfo2().fsmblks;
    void *p = malloc(size);
    CHECK(p && mallinfo2().fsmblks == cached - malloc_usable_size(p));
    free(p);
    CHECK(mallinfo2().fsmblks == cached);
}

SCENARIO(the_cache_serves_every_size_of_slot_even_under_mlockall) {
    if (in_core_mode())
        skip("there are no caches");
    (void)mlockall(MCL_CURRENT | MCL_FUTURE);
    for (size_t size = 0; size <= 60 * KIB; size = 3 * size + 8)
        check_cache_serves(size);
}

enum { WIDE_THREADS = 15, WIDE_BLOCKS = 5000 };

static void *free_across_a_wide_heap(void *argument) {
    size_t number = (size_t)argument;
    char **blocks = scratch(WIDE_BLOCKS * sizeof *blocks);
    sem_wait(&turns[number]);
    for (size_t i = 0; i < WIDE_BLOCKS; i++)
        CHECK((blocks[i] = malloc(8 * KIB)));
    check_cache_serves(8 * KIB);
    for (size_t i = 0; i < WIDE_BLOCKS; i += 50) {
        CHECK(malloc(8 * KIB));
        size_t cached = mallinfo2().fsmblks;
        free(blocks[i]);
        CHECK(mallinfo2().fsmblks > cached);
        CHECK(malloc(8 * KIB));
    }
    sem_post(&turns[number + 1]);
    pthread_barrier_wait(&all_there);
    return NULL;
}

SCENARIO(threads_with_wide_heaps_free_into_their_caches) {
    if (in_core_mode())
        skip("there are no caches");
    give_first_turn();
    CHECK(pthread_barrier_init(&all_there, NULL, WIDE_THREADS) == 0);
    on_threads(WIDE_THREADS, free_across_a_wide_heap);
}

static pthread_key_t late_key;

/* In glibc's last round of destructors, after libmm's has had its turn. */
static void allocate_late(void *round) {
    if ((uintptr_t)round < 4)
        pthread_setspecific(late_key, (char *)round + 1);
    else
        free(filled(100, 1));
}

static void *end_with_late_allocation(void *unused) {
    pthread_setspecific(late_key, (void *)1);
    return unused;
}

static void *use_blocks_with_others(void *number) {
    Random random = random_seeded((size_t)number);
    serve_request(&random);
    sem_post(&turns[1]);
    pthread_barrier_wait(&all_there);
    for (int i = 0; i < 100000; i++) {
        char *p = filled(64, (int)(size_t)number);
        CHECK(is_filled(launder(p), 64, (int)(size_t)number));
        free(p);
    }
    return NULL;
}

static pthread_key_t plain_key;

static void *only_end(void *unused) {
    pthread_setspecific(plain_key, "");
    return unused;
}

/* glibc reuses an ended thread's stack, with whatever key values were set too late. */
SCENARIO(a_thread_on_a_reused_stack_does_not_end_anothers_cache) {
    pthread_t threads[4];
    pthread_attr_t small;
    CHECK(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 256 * KIB) == 0);
    CHECK(pthread_key_create(&plain_key, NULL) == 0);
    CHECK(pthread_key_create(&late_key, allocate_late) == 0);
    CHECK(pthread_barrier_init(&all_there, NULL, COUNT_OF(threads)) == 0);
    give_first_turn();
    in_thread(end_with_late_allocation, NULL);
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        if (i == 2)
            in_thread(only_end, NULL);
        CHECK(pthread_create(&threads[i], &small, use_blocks_with_others, (void *)(i + 1)) == 0);
        sem_wait(&turns[1]);
    }
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}
