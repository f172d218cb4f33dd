/* A program with an allocator of its own, which no preload replaces. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static _Alignas(16) char pool[1 << 22];
static size_t used;

void *malloc(size_t size) {
    if (size >= sizeof pool / 2 || used >= sizeof pool / 2)
        return NULL;
    char *block = pool + used;
    used += size / 16 * 16 + 16;
    return block;
}

void free(void *block) {
    (void)block;
}

void *calloc(size_t count, size_t size) {
    return malloc(count * size);
}

void *realloc(void *block, size_t size) {
    void *moved = malloc(size);
    return moved && block ? memmove(moved, block, size) : moved;
}

int main(void) {
    puts("done");
    return 0;
}
