/* The cost of placement among many free blocks: `holes first|best COUNT` prints nanoseconds for one
 * malloc and free, when no hole is large enough and when the request picks among them. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "mm.h"
#include "support/random.h"

enum { STEPS = 1000000 };

static double nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static double time_steps(mm_heap *heap, size_t smallest, size_t largest) {
    Random random = random_seeded(2);
    double start = nanoseconds();
    for (int step = 0; step < STEPS; step++) {
        char *p = mm_heap_malloc(heap, random_between(&random, smallest, largest));
        *p = 1;
        mm_heap_free(heap, p);
    }
    return (nanoseconds() - start) / STEPS;
}

int main(int argc, char **argv) {
    size_t count = argc == 3 ? strtoul(argv[2], NULL, 10) : 0;
    if (count == 0) {
        (void)fputs("usage: holes first|best COUNT\n", stderr);
        return 2;
    }
    mm_heap *heap = mm_heap_create(strcmp(argv[1], "best") == 0 ? MM_BEST_FIT : MM_FIRST_FIT);
    void **holes = mm_heap_calloc(heap, count + 1, sizeof *holes);
    Random random = random_seeded(1);
    /* The last hole is the only one for the larger requests. */
    for (size_t i = 0; i <= count; i++) {
        holes[i] = mm_heap_malloc(heap, i < count ? random_between(&random, 16, 512) : 4096);
        mm_heap_malloc(heap, 16);
    }
    for (size_t i = 0; i <= count; i++)
        mm_heap_free(heap, holes[i]);
    double too_small = time_steps(heap, 600, 2000);
    printf("%.1f %.1f\n", too_small, time_steps(heap, 16, 512));
    return 0;
}
