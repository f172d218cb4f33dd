/* A heap in a small buffer, with best fit. */
#include <mm.h>
#include <unistd.h>

int main(void) {
    static char buffer[2048] __attribute__((aligned(16)));
    mm_heap *heap = mm_heap_create_in(buffer, sizeof buffer, MM_BEST_FIT);

    void *blocks[4];
    size_t sizes[4] = {256, 16, 64, 16};
    for (int i = 0; i < 4; i++)
        blocks[i] = mm_heap_malloc(heap, sizes[i]);
    mm_heap_free(heap, blocks[0]);
    mm_heap_free(heap, blocks[2]);

    mm_heap_malloc(heap, 60); /* takes the hole of 64; first fit would split the one of 256 */
    mm_heap_malloc(heap, 1024);
    mm_heap_dump(heap, STDOUT_FILENO);
    return mm_heap_check(heap);
}
