/* Pauses: `longest_calls NAME` times every malloc and free in one situation, and prints the longest
 * in seconds and how many took over 1 ms. Without a name, it lists the situations. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "support/random.h"

#define KIB ((size_t)1024)
#define MIB (KIB * KIB)
#define MOST_BLOCKS (4 * MIB)
#define SLOW_NANOSECONDS 1000000
#define MOST_THREADS 8

typedef struct Worker {
    _Alignas(128) Random generator;
    void **blocks; /* a mapping, so that it is no part of the heap */
    size_t count;
    long longest;
    long slow;
} Worker;

static Worker workers[MOST_THREADS];

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

static void note(Worker *self, long start) {
    long taken = now() - start;
    self->slow += taken > SLOW_NANOSECONDS;
    if (taken > self->longest)
        self->longest = taken;
}

static void *take(Worker *self, size_t size) {
    long start = now();
    void *p = malloc(size);
    note(self, start);
    if (!p)
        abort();
    return memset(p, 1, size);
}

static void give(Worker *self, void *p) {
    long start = now();
    free(p);
    note(self, start);
}

static void fill(Worker *self, size_t total, size_t smallest, unsigned doublings) {
    for (size_t filled = 0; filled < total;) {
        size_t size = random_size(&self->generator, smallest, doublings);
        self->blocks[self->count++] = take(self, size);
        filled += size;
    }
}

static void free_in_order(Worker *self) {
    for (size_t i = 0; i < self->count; i++)
        give(self, self->blocks[i]);
    self->count = 0;
}

static void free_at_random(Worker *self, size_t survivors) {
    while (self->count > survivors) {
        size_t i = random_below(&self->generator, self->count);
        give(self, self->blocks[i]);
        self->blocks[i] = self->blocks[--self->count];
    }
}

static void large_heap(Worker *self) {
    fill(self, 512 * MIB, 16, 7);
}

static void request(Worker *self) {
    size_t before = self->count;
    fill(self, 32 * KIB, 16, 8);
    while (self->count > before)
        give(self, self->blocks[--self->count]);
}

/* An allocator may put its work off until the calls that follow. */
static void requests(Worker *self) {
    for (int i = 0; i < 1000; i++)
        request(self);
}

static void teardown_in_order(Worker *self) {
    large_heap(self);
    free_in_order(self);
    requests(self);
}

static void teardown_at_random(Worker *self) {
    large_heap(self);
    free_at_random(self, 0);
    requests(self);
}

static void half_a_cache(Worker *self) {
    fill(self, 400 * MIB, 64, 10);
    for (int i = 0; i < 3; i++) {
        free_at_random(self, self->count / 2);
        fill(self, 200 * MIB, 64, 10);
    }
}

/* Twelve seconds outlast the usual timers for giving memory back. */
static void after_large_jobs(Worker *self) {
    for (int i = 0; i < 3; i++) {
        fill(self, 100 * MIB, 256, 8);
        fill(self, 200 * MIB, MIB, 4);
        free_in_order(self);
    }
    self->longest = self->slow = 0;
    for (int i = 0; i < 12; i++) {
        sleep(1);
        for (int j = 0; j < 20; j++)
            request(self);
    }
}

/* Each waits between requests, as a server's threads do, and so is seldom preempted in a call. */
static void *serve(void *self) {
    for (int i = 1; i <= 2000; i++) {
        if (i % 200 == 0)
            fill(self, 8 * MIB, KIB, 8);
        request(self);
        free_in_order(self);
        usleep(500);
    }
    return NULL;
}

static void *grow(void *self) {
    large_heap(self);
    return NULL;
}

static pthread_t start(void *(*work)(void *), Worker *worker) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, work, worker) != 0)
        abort();
    return thread;
}

static void thread_pool(Worker *all) {
    pthread_t threads[MOST_THREADS];
    for (size_t i = 0; i < MOST_THREADS; i++)
        threads[i] = start(serve, &all[i]);
    for (size_t i = 0; i < MOST_THREADS; i++)
        pthread_join(threads[i], NULL);
}

/* Only the growing thread's calls count: the teardown's own have their situation. */
static void beside_a_teardown(Worker *all) {
    large_heap(&all[0]);
    pthread_t thread = start(grow, &all[1]);
    free_in_order(&all[0]);
    pthread_join(thread, NULL);
    all[0].longest = all[0].slow = 0;
}

/* What the machine alone adds: the same clock, with no call to time. */
static void no_calls(Worker *self) {
    for (long end = now() + 500000000; now() < end;)
        note(self, now());
}

static const struct {
    const char *name;
    void (*run)(Worker *);
} situations[] = {
    {"teardown-in-order", teardown_in_order},
    {"teardown-at-random", teardown_at_random},
    {"half-a-cache", half_a_cache},
    {"after-large-jobs", after_large_jobs},
    {"thread-pool", thread_pool},
    {"beside-a-teardown", beside_a_teardown},
    {"no-calls", no_calls},
};

static int measure(void (*run)(Worker *)) {
    for (size_t i = 0; i < MOST_THREADS; i++) {
        workers[i].generator = random_seeded(i + 1);
        workers[i].blocks = mmap(NULL, MOST_BLOCKS * sizeof(void *), PROT_READ | PROT_WRITE,
                                 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (workers[i].blocks == MAP_FAILED)
            return 1;
    }
    run(workers);
    long longest = 0;
    long slow = 0;
    for (size_t i = 0; i < MOST_THREADS; i++) {
        longest = workers[i].longest > longest ? workers[i].longest : longest;
        slow += workers[i].slow;
    }
    printf("longest %.9f\nslow %ld\n", (double)longest / 1e9, slow);
    return 0;
}

int main(int argc, char **argv) {
    for (size_t i = 0; i < sizeof situations / sizeof *situations; i++) {
        if (argc == 1)
            puts(situations[i].name);
        else if (strcmp(argv[1], situations[i].name) == 0)
            return measure(situations[i].run);
    }
    return argc > 1;
}
