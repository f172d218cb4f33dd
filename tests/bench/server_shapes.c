/* The ways in which a server with many threads uses malloc, for a preloaded lock meter to watch. */
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "bench/lock_meter.h"
#include "support/random.h"

#define THREADS 64
#define WORK_NANOSECONDS 200 /* the program's own, for each call, besides filling the block */
#define HEAP_BLOCKS 32768    /* of each thread: half a GiB in all */
#define TABLE_BLOCKS (THREADS * 16384)
#define PAIRS (THREADS / 2)
#define PARCEL 256
#define PARCELS_UNDER_WAY 8

typedef struct Worker {
    _Alignas(128) Random random;
    size_t calls;
    size_t parcels;
    sem_t arrived[PAIRS];            /* at a consumer, from each producer */
    sem_t vacant[PARCELS_UNDER_WAY]; /* a producer's places for parcels */
    void *blocks[HEAP_BLOCKS];
} Worker;

typedef struct Shape {
    const char *name;
    void (*step)(Worker *);
    void (*set_up)(Worker *);
    /* Calls of each thread. A shape with no warm-up is not steady. */
    size_t warm_up, measured;
} Shape;

static Worker workers[THREADS];
static void *table[TABLE_BLOCKS];
static const Shape *shape;
static pthread_barrier_t barrier;
static size_t work_per_call; /* none in the warm-up */

/* Each product needs the last, so the speed is the same wherever the loop is. */
static NOINLINE void work(size_t rounds) {
    for (uint64_t value = rounds; rounds > 0; rounds--) {
        value *= value;
        __asm__ volatile("" : "+r"(value));
    }
}

static size_t rounds_for(size_t nanoseconds) {
    const size_t trial = 20000000;
    clock_t start = clock();
    work(trial);
    return trial * nanoseconds / ((size_t)(clock() - start) * (1000000000 / CLOCKS_PER_SEC));
}

static void *allocate(Worker *worker, size_t size) {
    char *block = malloc(size);
    if (!block)
        abort();
    memset(block, 'x', work_per_call ? size : 1);
    work(work_per_call);
    worker->calls++;
    return block;
}

static void *allocate_small(Worker *worker) {
    return allocate(worker, random_between(&worker->random, 8, 512));
}

static void discard(Worker *worker, void *block) {
    if (!block)
        return;
    free(block);
    work(work_per_call);
    worker->calls++;
}

static void churn(Worker *worker, size_t live, size_t size) {
    size_t victim = random_below(&worker->random, live);
    discard(worker, worker->blocks[victim]);
    worker->blocks[victim] = allocate(worker, size);
}

static void small_churn(Worker *worker) {
    churn(worker, 4096, random_between(&worker->random, 8, 512));
}

static void medium_churn(Worker *worker) {
    churn(worker, 64, random_size(&worker->random, KIB, 6));
}

static void large_churn(Worker *worker) {
    churn(worker, 4, random_size(&worker->random, 64 * KIB, 6));
}

static void discard_all(Worker *worker, void **blocks, size_t count) {
    for (size_t i = 0; i < count; i++)
        discard(worker, blocks[i]);
}

/* A request makes mostly small objects, some strings and a few buffers, and then drops them. */
static void serve(Worker *worker, size_t count) {
    Random *random = &worker->random;
    for (size_t i = 0; i < count; i++) {
        size_t percentile = random_below(random, 100);
        size_t size = percentile == 0   ? random_size(random, 4 * KIB, 3)
                      : percentile < 10 ? random_size(random, 256, 4)
                                        : random_size(random, 16, 4);
        worker->blocks[i] = allocate(worker, size);
    }
    discard_all(worker, worker->blocks, count);
}

static void burst(Worker *worker) {
    serve(worker, random_between(&worker->random, 1000, 5000));
}

static void *serve_once(void *worker) {
    serve(worker, 200);
    return NULL;
}

static pthread_t spawn(void *(*body)(void *), Worker *worker) {
    pthread_attr_t small_stack; /* so that libc can keep them all for reuse */
    pthread_t thread;
    pthread_attr_init(&small_stack);
    pthread_attr_setstacksize(&small_stack, 256 * KIB);
    if (pthread_create(&thread, &small_stack, body, worker) != 0)
        abort();
    pthread_attr_destroy(&small_stack);
    return thread;
}

static void short_thread(Worker *worker) {
    pthread_join(spawn(serve_once, worker), NULL);
}

/* The first half of the workers produce, each for all the others in turn. */
static void hand_over(Worker *worker) {
    size_t number = (size_t)(worker - workers), turn = worker->parcels++;
    size_t place = turn % PARCELS_UNDER_WAY;
    if (number < PAIRS) {
        sem_wait(&worker->vacant[place]);
        for (size_t i = 0; i < PARCEL; i++)
            worker->blocks[place * PARCEL + i] = allocate_small(worker);
        sem_post(&workers[PAIRS + (number + turn) % PAIRS].arrived[number]);
    } else {
        size_t producer = (number - turn % PAIRS) % PAIRS;
        sem_wait(&worker->arrived[producer]);
        discard_all(worker, &workers[producer].blocks[place * PARCEL], PARCEL);
        sem_post(&workers[producer].vacant[place]);
    }
}

static void fill_table(Worker *worker) {
    for (size_t i = (size_t)(worker - workers); i < TABLE_BLOCKS; i += THREADS)
        table[i] = allocate_small(worker);
}

static void update_table(Worker *worker) {
    void **entry = &table[random_below(&worker->random, TABLE_BLOCKS)];
    discard(worker, __atomic_exchange_n(entry, allocate_small(worker), __ATOMIC_ACQ_REL));
}

static void grow(Worker *worker) {
    for (size_t i = 0; i < HEAP_BLOCKS; i++)
        worker->blocks[i] = allocate_small(worker);
}

static void tear_down(Worker *worker) {
    discard_all(worker, worker->blocks, HEAP_BLOCKS);
}

static const Shape shapes[] = {
    {"small-churn", small_churn, NULL, 300000, 100000},
    {"bursts", burst, NULL, 300000, 100000},
    {"producers", hand_over, NULL, 100000, 80000},
    {"shared-table", update_table, fill_table, 60000, 50000},
    {"medium-churn", medium_churn, NULL, 100000, 25000},
    {"large-churn", large_churn, NULL, 2000, 400},
    {"short-threads", short_thread, NULL, 10000, 40000},
    {"grow", grow, NULL, 0, HEAP_BLOCKS},
    {"tear-down", tear_down, grow, 0, HEAP_BLOCKS},
};

static void make_calls(Worker *worker, size_t count) {
    for (worker->calls = 0; worker->calls < count;)
        shape->step(worker);
}

/* One thread acts while all the others stand still. */
static void all_wait_for(void (*action)(void)) {
    if (pthread_barrier_wait(&barrier) != 0)
        action();
    pthread_barrier_wait(&barrier);
}

static void start(void) {
    work_per_call = rounds_for(WORK_NANOSECONDS);
    meter_start();
}

static void report(void) {
    size_t calls = 0;
    for (size_t i = 0; i < THREADS; i++)
        calls += workers[i].calls;
    meter_report(calls);
}

static void *run(void *worker) {
    if (shape->set_up)
        shape->set_up(worker);
    pthread_barrier_wait(&barrier);
    make_calls(worker, shape->warm_up);
    all_wait_for(start);
    make_calls(worker, shape->measured);
    all_wait_for(report);
    return NULL;
}

int main(int argc, char **argv) {
    for (const Shape *each = shapes; each < shapes + COUNT_OF(shapes); each++) {
        if (argc == 1)
            printf("%s\t%s\n", each->name, each->warm_up ? "steady" : "passing");
        else if (strcmp(argv[1], each->name) == 0)
            shape = each;
    }
    if (argc == 1)
        return 0;
    if (argc > 2 || !shape || !meter_start) {
        (void)fputs("usage: LD_PRELOAD=METER server_shapes SHAPE; alone, it lists them\n", stderr);
        return 2;
    }
    pthread_t threads[THREADS];
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (size_t i = 0; i < THREADS; i++) {
        workers[i].random = random_seeded(i);
        for (size_t producer = 0; producer < PAIRS; producer++)
            sem_init(&workers[i].arrived[producer], 0, 0);
        for (size_t place = 0; place < PARCELS_UNDER_WAY; place++)
            sem_init(&workers[i].vacant[place], 0, 1);
        threads[i] = spawn(run, &workers[i]);
    }
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    return 0;
}
