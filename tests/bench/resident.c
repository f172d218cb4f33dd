/* What stays resident: `resident NAME` gets into one situation, and prints the anonymous bytes that
 * the process then holds. Without a name, it lists the situations. */
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "support/random.h"

#define KIB ((size_t)1024)
#define MIB (KIB * KIB)
#define MOST_BLOCKS (4 * MIB)

static Random generator;
static void **blocks; /* a mapping, which is dropped before measuring */
static size_t count;
static sem_t done;

static void *written(void *p, size_t size) {
    if (!p)
        abort();
    return memset(p, 1, size);
}

static void fill(size_t total, size_t smallest, size_t largest) {
    for (size_t filled = 0; filled < total;) {
        size_t size = random_between(&generator, smallest, largest);
        blocks[count++] = written(malloc(size), size);
        filled += size;
    }
}

/* In random order. With `keep_one_in` at 0, none survives. */
static void free_blocks(size_t keep_one_in) {
    while (count > 0) {
        size_t i = random_below(&generator, count);
        if (keep_one_in == 0 || random_below(&generator, keep_one_in) > 0)
            free(blocks[i]);
        blocks[i] = blocks[--count];
    }
}

static void *work_and_end(void *work) {
    ((void (*)(void))work)();
    return NULL;
}

static void *work_and_sleep(void *work) {
    work_and_end(work);
    sem_post(&done);
    while (pause() != 0)
        ;
    return NULL;
}

static void on_threads(size_t threads, void *(*how)(void *), void (*work)(void)) {
    for (size_t i = 0; i < threads; i++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, how, (void *)work) != 0)
            abort();
        if (how == work_and_sleep ? sem_wait(&done) : pthread_join(thread, NULL))
            abort();
    }
}

static void report(const char *field) {
    munmap((void *)blocks, MOST_BLOCKS * sizeof *blocks);
    FILE *file = fopen("/proc/self/smaps_rollup", "r");
    char line[256];
    while (file && fgets(line, sizeof line, file))
        if (strncmp(line, field, strlen(field)) == 0)
            printf("%lu\n", strtoul(line + strlen(field), NULL, 10) * KIB);
    _exit(!file || fflush(stdout) != 0);
}

static void spike(void) {
    fill(150 * MIB, 16, KIB);
    fill(150 * MIB, KIB, 200 * KIB);
    free_blocks(0);
}

static void load(void) {
    fill(100 * MIB, 32, 600);
}

static void sleeping_owner(void) {
    on_threads(1, work_and_sleep, load);
    free_blocks(0);
    load();
}

static void few_blocks(void) {
    fill(4 * KIB, 16, 500);
}

static void parked_threads(void) {
    on_threads(300, work_and_sleep, few_blocks);
}

static void small_request(void) {
    fill(64 * KIB, 16, 2 * KIB);
    free_blocks(0);
}

static void short_threads(void) {
    on_threads(2000, work_and_end, small_request);
}

static void aligned_holes(void) {
    for (int i = 0; i < 20000; i++) {
        void *buffer = written(aligned_alloc(4 * KIB, 16 * KIB), 16 * KIB);
        fill(1, 40, 300);
        free(buffer);
    }
}

static void untouched_calloc(void) {
    for (int i = 0; i < 16; i++)
        blocks[count++] = calloc(16, MIB);
}

static void every_other_buffer(void) {
    fill(400 * MIB, 200 * KIB, 400 * KIB);
    for (size_t i = 0; i < count; i += 2)
        free(blocks[i]);
}

static void partly_touched(void) {
    fill(16 * MIB, 32, 200);
    for (int i = 0; i < 1000; i++)
        blocks[count++] = written(malloc(random_size(&generator, 64 * KIB, 4)), 2 * KIB);
}

static void small_survivors(void) {
    fill(200 * MIB, 100, 400);
    free_blocks(300);
}

static void medium_survivors(void) {
    fill(300 * MIB, 2 * KIB, 24 * KIB);
    free_blocks(40);
}

static void large_request(void) {
    fill(2 * MIB, 16, 2 * KIB);
    free_blocks(0);
}

static void idle_threads(void) {
    on_threads(150, work_and_sleep, large_request);
}

static void free_every_other(void) {
    for (size_t i = 0; i < count; i += 2) {
        free(blocks[i]);
        blocks[i] = NULL;
    }
}

static void load_and_free_half(void) {
    load();
    free_every_other();
}

static void freed_by_two(void) {
    on_threads(1, work_and_sleep, load_and_free_half);
    free_blocks(0);
}

static void inherited_holes(void) {
    on_threads(1, work_and_end, load);
    on_threads(1, work_and_sleep, free_every_other);
    fill(50 * MIB, 32, 600);
}

static void page_aligned(void) {
    for (int i = 0; i < 15000; i++) {
        size_t size = 4 * KIB * random_between(&generator, 1, 3);
        blocks[count++] = written(aligned_alloc(4 * KIB, size), size);
    }
}

/* Here the figure is what the worker does not share with its parent. */
static void forked_worker(void) {
    fill(200 * MIB, 32, 600);
    count = 0;
    int status = 1;
    if (fork() == 0) {
        for (int i = 0; i < 500; i++)
            small_request();
        report("Private_Dirty:");
    }
    wait(&status);
    _exit(status != 0);
}

static const struct {
    const char *name;
    void (*run)(void);
    int trims;
} situations[] = {
    {"spike", spike, 0},
    {"sleeping-owner", sleeping_owner, 0},
    {"parked-threads", parked_threads, 0},
    {"short-threads", short_threads, 0},
    {"aligned-holes", aligned_holes, 0},
    {"untouched-calloc", untouched_calloc, 0},
    {"every-other-buffer", every_other_buffer, 0},
    {"partly-touched", partly_touched, 0},
    {"small-survivors", small_survivors, 0},
    {"small-survivors-trimmed", small_survivors, 1},
    {"medium-survivors", medium_survivors, 0},
    {"medium-survivors-trimmed", medium_survivors, 1},
    {"idle-threads", idle_threads, 0},
    {"idle-threads-trimmed", idle_threads, 1},
    {"freed-by-two", freed_by_two, 0},
    {"inherited-holes", inherited_holes, 0},
    {"page-aligned", page_aligned, 0},
    {"forked-worker", forked_worker, 0},
};

int main(int argc, char **argv) {
    generator = random_seeded(1);
    blocks = mmap(NULL, MOST_BLOCKS * sizeof *blocks, PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (blocks == MAP_FAILED || sem_init(&done, 0, 0) != 0)
        return 1;
    for (size_t i = 0; i < sizeof situations / sizeof *situations; i++) {
        if (argc == 1) {
            puts(situations[i].name);
        } else if (strcmp(argv[1], situations[i].name) == 0) {
            situations[i].run();
            if (situations[i].trims)
                malloc_trim(0);
            report("Anonymous:");
        }
    }
    return argc > 1;
}
