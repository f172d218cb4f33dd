/* A program with an allocator of its own, whose libraries probe for newer and for jemalloc's names,
 * as BoringSSL does. Exits with 0 if its own functions have seen every block. */
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

__attribute__((weak)) void free_sized(void *p, size_t size);
__attribute__((weak)) void free_aligned_sized(void *p, size_t alignment, size_t size);
__attribute__((weak)) void sdallocx(void *p, size_t size, int flags);
__attribute__((weak)) void *mallocx(size_t size, int flags);
__attribute__((weak)) size_t nallocx(size_t size, int flags);

static _Alignas(16) char pool[1 << 20];
static size_t used;
static volatile int live;

void *malloc(size_t size) {
    live++;
    used += (size + 31) & ~(size_t)15;
    return pool + sizeof pool - used;
}

void *calloc(size_t count, size_t size) {
    return malloc(count * size); // NOLINT(clang-analyzer-optin.portability.UnixAPI)
}

void free(void *p) {
    live -= p != NULL;
}

int main(void) {
    int before = live;
    free_sized(malloc(24), 24);
    free_aligned_sized(malloc(32), 16, 32);
    sdallocx(malloc(24), 24, 0);
    free(mallocx(24, 0));
    return live != before || nallocx(1000, 0) != 1000;
}
