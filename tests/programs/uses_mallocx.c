/* Measures blocks of jemalloc's own functions with the standard name, as Redis 8 does. With an
 * argument, it then measures a block of malloc's that it has freed. */
#include <malloc.h>
#include <stdlib.h>

void *mallocx(size_t size, int flags);
size_t nallocx(size_t size, int flags);
void dallocx(void *p, int flags);

int main(int argc, char **argv) {
    (void)argv;
    for (size_t size = 1; size < 1 << 26; size *= 3) {
        void *pair[] = {mallocx(size, 0), mallocx(size, 0)};
        for (int i = 0; i < 2; i++) {
            if (malloc_usable_size(pair[i]) != nallocx(size, 0))
                return 1;
            dallocx(pair[i], 0);
        }
    }
    void *volatile p = malloc(100);
    free(p);
    return argc > 1 && malloc_usable_size(p) > 0; // NOLINT(clang-analyzer-unix.Malloc)
}
