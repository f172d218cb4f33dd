/* A heap for one task: walk it, then free everything in one call. */
#include <mm.h>
#include <stdio.h>

static int add_up(const mm_block *block, void *total) {
    if (block->used)
        *(size_t *)total += block->size;
    return 0;
}

int main(void) {
    mm_heap *heap = mm_heap_create(MM_ANY_FIT | MM_ZERO_FILL);
    int *counts = NULL;
    for (size_t n = 1; n <= 1000; n++) {
        counts = mm_heap_realloc(heap, counts, n * sizeof *counts);
        counts[n - 1]++; /* what realloc adds is zero */
        mm_heap_malloc(heap, 16);
    }

    size_t total = 0;
    mm_heap_walk(heap, add_up, &total);
    printf("the last count is %d, and %zu KiB are in use\n", counts[999], total / 1024);
    mm_heap_destroy(heap);
    return 0;
}
