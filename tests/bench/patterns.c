/* Allocation patterns for the benchmark: `patterns NAME [SCALE]`. SCALE multiplies the number of
 * live blocks. A pattern writes to each page of each block, and checks a mark before freeing. */
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "support/random.h"

#define KIB ((size_t)1024)
#define PAGE (4 * KIB)
#define MARK 0x5a

static size_t scale = 1;

static void *checked(void *p) {
    if (!p) {
        perror("patterns");
        exit(1);
    }
    return p;
}

static inline char *obtain(size_t size) {
    char *p = checked(malloc(size));
    for (size_t offset = PAGE; offset < size; offset += PAGE)
        p[offset] = MARK;
    p[size - 1] = p[0] = MARK;
    return p;
}

static inline void discard(char *p) {
    if (p && p[0] != MARK)
        abort();
    free(p);
}

static void run_threads(size_t count, void *(*work)(void *), char *arguments, size_t stride) {
    pthread_t threads[64];
    for (size_t i = 0; i < count; i++)
        if (pthread_create(&threads[i], NULL, work, arguments + i * stride) != 0)
            abort();
    for (size_t i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
}

/* A set of live blocks, of which a random one is replaced again and again. */
typedef struct Churn {
    size_t live;
    size_t steps;
    size_t smallest;
    unsigned doublings;
    Random random;
    char **blocks;
} Churn;

static void *churn_steps(void *argument) {
    Churn churn = *(Churn *)argument;
    if (!churn.blocks)
        churn.blocks = checked(calloc(churn.live, sizeof *churn.blocks));
    for (size_t step = 0; step < churn.steps; step++) {
        char **block = &churn.blocks[random_below(&churn.random, churn.live)];
        discard(*block);
        *block = obtain(random_size(&churn.random, churn.smallest, churn.doublings));
    }
    *(Churn *)argument = churn;
    return NULL;
}

static void churn_end(const Churn *churn) {
    for (size_t i = 0; i < churn->live; i++)
        discard(churn->blocks[i]);
    free((void *)churn->blocks);
}

static void *churn_whole(void *churn) {
    churn_steps(churn);
    churn_end(churn);
    return NULL;
}

static void churn_on_threads(size_t threads, Churn churn) {
    Churn churns[64];
    churn.live *= scale;
    for (size_t i = 0; i < threads; i++) {
        churns[i] = churn;
        churns[i].random = random_seeded(i);
    }
    if (threads == 1)
        churn_whole(churns);
    else
        run_threads(threads, churn_whole, (char *)churns, sizeof churn);
}

static const Churn small_churn = {.live = 50000, .steps = 30000000, .smallest = 8, .doublings = 6};

static void small_1(void) {
    churn_on_threads(1, small_churn);
}

static void small_2(void) {
    churn_on_threads(2, small_churn);
}

static void many_threads(void) {
    churn_on_threads(32, (Churn){.live = 4000, .steps = 1000000, .smallest = 8, .doublings = 8});
}

static void medium(void) {
    churn_on_threads(1, (Churn){.live = 4000, .steps = 6000000, .smallest = KIB, .doublings = 5});
}

static void large(void) {
    churn_on_threads(1, (Churn){.live = 100, .steps = 50000, .smallest = 64 * KIB, .doublings = 6});
}

/* Each generation of threads takes over the blocks that the last one left. */
static void inherit(void) {
    Churn churns[2];
    for (size_t i = 0; i < 2; i++)
        churns[i] = (Churn){20000 * scale, 100000, 16, 6, random_seeded(i), NULL};
    for (int generation = 0; generation < 120; generation++)
        run_threads(2, churn_steps, (char *)churns, sizeof *churns);
    churn_end(&churns[0]);
    churn_end(&churns[1]);
}

enum { BATCH = 256, BATCHES = 20000 };

typedef struct Queue {
    _Alignas(128) size_t produced;
    _Alignas(128) size_t consumed;
    _Alignas(128) size_t capacity;
    char *(*batches)[BATCH];
} Queue;

static void *consume(void *argument) {
    Queue *queue = argument;
    for (size_t batch = 0; batch < BATCHES; batch++) {
        while (__atomic_load_n(&queue->produced, __ATOMIC_ACQUIRE) == batch)
            sched_yield();
        for (size_t i = 0; i < BATCH; i++)
            discard(queue->batches[batch % queue->capacity][i]);
        __atomic_store_n(&queue->consumed, batch + 1, __ATOMIC_RELEASE);
    }
    return NULL;
}

static void producer_consumer(void) {
    Queue queue = {.capacity = 128 * scale};
    queue.batches = checked(calloc(queue.capacity, sizeof *queue.batches));
    Random random = random_seeded(1);
    pthread_t consumer;
    if (pthread_create(&consumer, NULL, consume, &queue) != 0)
        abort();
    for (size_t batch = 0; batch < BATCHES; batch++) {
        while (batch - __atomic_load_n(&queue.consumed, __ATOMIC_ACQUIRE) == queue.capacity)
            sched_yield();
        for (size_t i = 0; i < BATCH; i++)
            queue.batches[batch % queue.capacity][i] = obtain(random_size(&random, 16, 5));
        __atomic_store_n(&queue.produced, batch + 1, __ATOMIC_RELEASE);
    }
    pthread_join(consumer, NULL);
    free((void *)queue.batches);
}

enum { PRODUCERS = 32, MESSAGES = 256, DELIVERIES = 300 };

/* Each producer fills one tray while the consumer empties the other. */
typedef struct Mailbox {
    sem_t full;
    sem_t empty;
    size_t number;
    char *trays[2][MESSAGES];
} Mailbox;

static void *post_or_collect(void *argument) {
    Mailbox *own = argument;
    Random random = random_seeded(own->number);
    for (size_t delivery = 0; delivery < DELIVERIES; delivery++) {
        if (own->number < PRODUCERS) {
            sem_wait(&own->empty);
            for (size_t i = 0; i < MESSAGES; i++)
                own->trays[delivery % 2][i] = obtain(random_size(&random, 32, 8));
            sem_post(&own->full);
            continue;
        }
        for (Mailbox *box = own - PRODUCERS; box < own; box++) {
            sem_wait(&box->full);
            for (size_t i = 0; i < MESSAGES; i++)
                discard(box->trays[delivery % 2][i]);
            sem_post(&box->empty);
        }
    }
    return NULL;
}

static void many_producers(void) {
    static Mailbox boxes[PRODUCERS + 1];
    for (size_t i = 0; i <= PRODUCERS; i++) {
        boxes[i].number = i;
        sem_init(&boxes[i].full, 0, 0);
        sem_init(&boxes[i].empty, 0, 2);
    }
    run_threads(PRODUCERS + 1, post_or_collect, (char *)boxes, sizeof *boxes);
}

static void *update_table(void *argument) {
    Churn churn = *(Churn *)argument;
    for (size_t step = 0; step < churn.steps; step++) {
        char *entry = obtain(random_size(&churn.random, churn.smallest, churn.doublings));
        discard(__atomic_exchange_n(&churn.blocks[random_below(&churn.random, churn.live)], entry,
                                    __ATOMIC_ACQ_REL));
    }
    return NULL;
}

/* The main thread loads a table, and four others replace its entries. */
static void shared_table(void) {
    Churn churns[4] = {{200000 * scale, 1000000, 32, 4, random_seeded(0), NULL}};
    churn_steps(churns);
    for (size_t i = 1; i < 4; i++) {
        churns[i] = churns[0];
        churns[i].random = random_seeded(i);
    }
    run_threads(4, update_table, (char *)churns, sizeof *churns);
    churn_end(churns);
}

/* Vectors grow by a few elements at a time, and start again when they reach their limit. */
static void vectors(void) {
    struct {
        char *data;
        size_t size;
        size_t limit;
    } *all = checked(calloc(2000 * scale, sizeof *all));
    Random random = random_seeded(1);
    for (size_t step = 0; step < 5000000; step++) {
        size_t i = random_below(&random, 2000 * scale);
        if (all[i].size >= all[i].limit) {
            discard(all[i].data);
            all[i].data = NULL;
            all[i].size = 0;
            all[i].limit = random_size(&random, 256, 9);
        }
        size_t added = random_between(&random, 8, 128);
        all[i].data = checked(realloc(all[i].data, all[i].size + added));
        memset(all[i].data + all[i].size, MARK, added);
        all[i].size += added;
    }
    for (size_t i = 0; i < 2000 * scale; i++)
        discard(all[i].data);
    free(all);
}

/* Each phase fills 48 MiB with blocks of one size, and keeps a random 2% of them to the end. */
static void phases(void) {
    static const size_t sizes[] = {48, 200, 96, 400, 32, 640, 144, 280, 64, 900, 112, 512};
    size_t phase_bytes = 48 * KIB * KIB * scale;
    char **blocks = checked(malloc(phase_bytes / 32 * sizeof *blocks));
    char **kept = checked(malloc(phase_bytes / 32 * sizeof *kept));
    size_t kept_count = 0;
    Random random = random_seeded(1);
    for (size_t phase = 0; phase < 2 * sizeof sizes / sizeof *sizes; phase++) {
        size_t size = sizes[phase % (sizeof sizes / sizeof *sizes)];
        for (size_t i = 0; i < phase_bytes / size; i++)
            blocks[i] = obtain(size);
        for (size_t i = 0; i < phase_bytes / size; i++) {
            if (random_below(&random, 50) == 0)
                kept[kept_count++] = blocks[i];
            else
                discard(blocks[i]);
        }
    }
    while (kept_count > 0)
        discard(kept[--kept_count]);
    free((void *)kept);
    free((void *)blocks);
}

static const struct {
    const char *name;
    void (*run)(void);
} patterns[] = {
    {"small-1", small_1},
    {"small-2", small_2},
    {"inherit", inherit},
    {"producer-consumer", producer_consumer},
    {"many-producers", many_producers},
    {"shared-table", shared_table},
    {"medium", medium},
    {"large", large},
    {"vectors", vectors},
    {"phases", phases},
    {"many-threads", many_threads},
};

int main(int argc, char **argv) {
    if (argc > 2)
        scale = strtoul(argv[2], NULL, 10);
    for (size_t i = 0; argc > 1 && scale > 0 && i < sizeof patterns / sizeof *patterns; i++) {
        if (strcmp(argv[1], patterns[i].name) == 0) {
            patterns[i].run();
            return 0;
        }
    }
    (void)fputs("usage: patterns NAME [SCALE]\n", stderr);
    return 2;
}
