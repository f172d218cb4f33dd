/* Makes one mistake for Valgrind to find: `mistakes FAMILY none|overrun|use-after-free|leak`. */
#include <stdlib.h>
#include <string.h>

#ifdef WITHOUT_LIBMM
#define RESIZE(p, size) realloc(p, size)
#else
#include "mm.h"
static mm_heap *heap;
#define RESIZE(p, size) (heap ? mm_heap_realloc(heap, p, size) : mm_realloc(p, size))
#endif

static char *volatile block;
static volatile char sink;

/* The new tail's header lies partly in what was the block's. */
static void shrink_beside_a_hole(void) {
    char *blocks[] = {RESIZE(NULL, 98), RESIZE(NULL, 200), RESIZE(NULL, 200)};
    blocks[1] = RESIZE(blocks[1], 0);
    blocks[0] = RESIZE(blocks[0], 96);
    blocks[1] = memset(RESIZE(NULL, 100), 1, 100);
    for (size_t i = 0; i < 3; i++)
        if (RESIZE(blocks[i], 0))
            abort();
}

static void make_mistake(const char *mistake) {
    block = RESIZE(NULL, 10);
    memset(block, 1, 10);
    char *neighbour = RESIZE(NULL, 10);
    block = RESIZE(block, 500);
    block = RESIZE(block, 50);
    if (RESIZE(neighbour, 0) || block[9] != 1)
        abort();
    if (strcmp(mistake, "overrun") == 0)
        block[50] = 1;
    if (strcmp(mistake, "leak") != 0 && RESIZE(block, 0))
        abort();
    if (strcmp(mistake, "use-after-free") == 0)
        sink = block[3];
    block = NULL;
}

int main(int argc, char **argv) {
#ifndef WITHOUT_LIBMM
    heap = strcmp(argv[1], "private") == 0 ? mm_heap_create(0) : NULL;
#endif
    shrink_beside_a_hole();
    make_mistake(argv[argc - 1]);
    return 0;
}
