/* Leaves a heap of COUNT blocks in several states of decay: `many_blocks COUNT`. */
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    size_t count = strtoul(argv[argc - 1], NULL, 10);
    char **blocks = calloc(count, sizeof *blocks);
    for (size_t i = 0; i < count; i++) {
        size_t size = i % 5000 == 0 ? 70000 : 16 + i % 4 * 16;
        blocks[i] = memset(malloc(size), 1, size);
    }
    /* The later a block, the likelier it is to go; the seventh eighth goes whole. */
    for (size_t i = count / 4; i < count; i++)
        if (i * 2654435761U % count < i - count / 8 || i * 8 / count == 6)
            free(blocks[i]);
    return 0;
}
