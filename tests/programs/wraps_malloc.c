/* Defines four of the standard names, counts their calls, and passes them on to __libc_*. */
#include <dlfcn.h>
#include <malloc.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *p, size_t size);
void __libc_free(void *p);

static volatile int allocations;
static volatile int reallocations;
static volatile int frees;

void *malloc(size_t size) {
    allocations++;
    return __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    allocations++;
    return __libc_calloc(count, size);
}

void *realloc(void *p, size_t size) {
    reallocations++;
    return __libc_realloc(p, size);
}

void free(void *p) {
    frees++;
    __libc_free(p);
}

int main(void) {
    bool (*owns)(const void *) = (bool (*)(const void *))dlsym(RTLD_DEFAULT, "mm_owns");
    if (!owns)
        return 1;
    allocations = reallocations = frees = 0;
    void *blocks[] = {strdup("text"), calloc(3, 5), reallocarray(malloc(1), 300, 1000),
                      aligned_alloc(64, 64), valloc(10)};
    int ours = 0;
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++) {
        bool was_live = owns(blocks[i]) && malloc_usable_size(blocks[i]) > 0;
        free(blocks[i]);
        ours += was_live && !owns(blocks[i]); // NOLINT: asks about the address only
    }
    printf("%d ours, %d allocations, %d reallocations, %d frees\n", ours, allocations,
           reallocations, frees);
    return 0;
}
