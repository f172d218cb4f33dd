/* Blocks cross between a program and a plug-in that it opens with RTLD_DEEPBIND, by each standard
 * name. Built once as each. With a second argument, the plug-in overruns a block. */
#include <dlfcn.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCKS = 10 };

#ifdef AS_LIBRARY
void *__libc_malloc(size_t size);
void exchange(void *blocks[BLOCKS], void *programs, size_t excess);

void exchange(void *blocks[BLOCKS], void *programs, size_t excess) {
    free(strdup("libc's own block"));
    blocks[0] = memset(malloc(100), 1, 100 + excess);
    blocks[1] = calloc(10, 10);
    blocks[2] = realloc(programs, malloc_usable_size(programs) * 2);
    blocks[3] = reallocarray(NULL, 10, 10);
    blocks[4] = aligned_alloc(64, 64);
    blocks[5] = memalign(64, 64);
    blocks[6] = valloc(10);
    blocks[7] = pvalloc(10);
    blocks[8] = __libc_malloc(10);
    if (posix_memalign(&blocks[9], 64, 64) != 0)
        abort();
}
#else
int main(int argc, char **argv) {
    void *plug_in = dlopen(argv[1], RTLD_LAZY | RTLD_DEEPBIND);
    if (!plug_in)
        return 1;
    void *blocks[BLOCKS];
    ((void (*)(void **, void *, size_t))dlsym(plug_in, "exchange"))(blocks, malloc(50), argc - 2);
    for (int i = 0; i < BLOCKS; i++)
        free(blocks[i]);
    return 0;
}
#endif
