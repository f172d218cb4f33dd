/* Threads at work. These use only the mm_ names, so that they can run under ThreadSanitizer. */
#include "scenarios/stress.h"

enum { WORKERS = 6 };

static void run_generation(uint64_t seed, size_t steps, void (*meanwhile)(void)) {
    pthread_t threads[WORKERS];
    Stress stresses[WORKERS];
    for (size_t i = 0; i < WORKERS; i++) {
        stresses[i] = (Stress){seed * WORKERS + i, steps};
        threads[i] = start_thread(stress_run, &stresses[i]);
    }
    for (size_t i = 0; i < WORKERS; i++)
        do
            meanwhile();
        while (pthread_tryjoin_np(threads[i], NULL) != 0);
}

static void wait_a_moment(void) {
    usleep(1000);
}

SCENARIO(threads_share_blocks_and_come_and_go) {
    size_t before = current_stats().live_blocks;
    for (uint64_t generation = 0; generation < 12; generation++)
        run_generation(generation, 8000, wait_a_moment);
    stress_finish();
    /* glibc keeps a block for each thread stack that it has cached. */
    CHECK_AT_MOST(current_stats().live_blocks, before + WORKERS);
}

static int check_order(const mm_block *block, void *context) {
    char **end = context;
    CHECK((char *)block->address >= *end && block->size > 0);
    *end = (char *)block->address + block->size;
    mm_owns(block->address);
    return 0;
}

static void inspect(void) {
    char *end = NULL;
    CHECK(mm_heap_walk(mm_process_heap(), check_order, &end) == 0);
    CHECK_HEAP();
    current_stats();
    mm_trim();
}

SCENARIO(threads_can_be_walked_checked_and_trimmed) {
    for (uint64_t generation = 0; generation < 4; generation++)
        run_generation(generation, 8000, inspect);
    stress_finish();
}

enum { HANDED_OVER = 30000 };

static void *free_all(void *blocks) {
    for (size_t i = 0; i < HANDED_OVER; i++)
        mm_free(((void **)blocks)[i]);
    return NULL;
}

/* Whole slabs are emptied by other threads while their owner goes on allocating. */
SCENARIO(threads_consume_what_another_produces) {
    void **batches[2] = {scratch(HANDED_OVER * sizeof(void *)),
                         scratch(HANDED_OVER * sizeof(void *))};
    for (size_t round = 0; round < 30; round++) {
        pthread_t consumer = start_thread(free_all, (void *)batches[round % 2]);
        for (size_t i = 0; i < HANDED_OVER; i++) {
            char *p = batches[1 - round % 2][i] = mm_malloc(16 + i % 5 * 48);
            CHECK(p);
            memset(p, 1, 16);
        }
        CHECK(pthread_join(consumer, NULL) == 0);
    }
    CHECK_AT_MOST(current_stats().mapped_bytes, 16 * MIB);
}

enum { QUEUED = 256, PRODUCED = 60000 };

static size_t *queue[QUEUED];

static size_t *exchange(size_t place, size_t *block) {
    return __atomic_exchange_n(&queue[place % QUEUED], block, __ATOMIC_ACQ_REL);
}

static void *consume(void *unused) {
    for (size_t number = 0; number < PRODUCED; number++) {
        size_t *block;
        while (!(block = exchange(number, NULL)))
            sched_yield();
        CHECK(*block == number);
        mm_free(block);
    }
    return unused;
}

/* Halfway, the producer starts to free blocks too. */
SCENARIO(threads_hand_over_medium_blocks) {
    size_t before = current_stats().live_bytes;
    pthread_t consumer = start_thread(consume, NULL);
    for (size_t number = 0; number < PRODUCED; number++) {
        size_t size = 2 * KIB << number % 3;
        size_t *block = mm_malloc(size);
        CHECK(block);
        *block = number;
        if (number > PRODUCED / 2)
            mm_free(memset(mm_malloc(size), 1, sizeof *block));
        if (number % 5000 == 0)
            mm_trim();
        while (__atomic_load_n(&queue[number % QUEUED], __ATOMIC_ACQUIRE))
            sched_yield();
        exchange(number, block);
    }
    CHECK(pthread_join(consumer, NULL) == 0);
    CHECK_HEAP();
    CHECK_AT_MOST(current_stats().live_bytes, before + 16 * KIB);
    CHECK_AT_MOST(current_stats().mapped_bytes, 16 * MIB);
}

static void *use_private_heap(void *heap) {
    char *blocks[64] = {0};
    size_t sizes[64] = {0};
    Random random = random_seeded((uintptr_t)blocks);
    for (int step = 0; step < 20000; step++) {
        size_t i = random_below(&random, COUNT_OF(blocks));
        CHECK(is_filled(blocks[i], sizes[i], (int)sizes[i]));
        sizes[i] = random_size(&random, 8, 8);
        blocks[i] = mm_heap_realloc(heap, blocks[i], sizes[i]);
        CHECK(blocks[i]);
        memset(blocks[i], (int)sizes[i], sizes[i]);
    }
    return NULL;
}

SCENARIO(threads_share_private_and_fixed_heaps) {
    mm_heap *heaps[] = {mm_heap_create(MM_BEST_FIT), mm_heap_create_in(scratch(MIB), MIB, 0)};
    pthread_t threads[WORKERS];
    for (size_t i = 0; i < WORKERS; i++)
        threads[i] = start_thread(use_private_heap, heaps[i % 2]);
    for (size_t i = 0; i < WORKERS; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
    CHECK(mm_heap_check(heaps[0]) == 0 && mm_heap_check(heaps[1]) == 0);
    mm_heap_destroy(heaps[0]);
}

static void *use_heaps(void *shared) {
    Random random = random_seeded((uintptr_t)&shared);
    char *own[512] = {0};
    for (int round = 0; round < 200; round++) {
        mm_heap *heap = mm_heap_create(MM_ANY_FIT);
        for (size_t i = 0; i < COUNT_OF(own); i++) {
            size_t size = random_size(&random, 8, i % 16 ? 7 : 14);
            CHECK(!own[i] || own[i][7] == (char)i);
            mm_heap_free(shared, own[i]);
            own[i] = memset(mm_heap_malloc(shared, size), (char)i, size);
            memset(mm_heap_malloc(heap, size), 1, size);
        }
        if (round % 16 == 0)
            mm_trim();
        mm_heap_destroy(heap);
    }
    return NULL;
}

SCENARIO(threads_share_an_any_fit_heap_while_others_come_and_go) {
    mm_heap *shared = mm_heap_create(MM_ANY_FIT);
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(use_heaps, shared);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    CHECK(mm_heap_check(shared) == 0);
}
