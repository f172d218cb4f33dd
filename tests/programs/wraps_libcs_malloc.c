/* A wrapper that asks libc itself for the functions to wrap, or with -DNEXT the next library. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef NEXT
#define HANDLE RTLD_NEXT
#else
#define HANDLE libc
#endif

void *__libc_malloc(size_t size);
void __libc_free(void *p);

static void *(*wrapped_malloc)(size_t) = __libc_malloc;
static void (*wrapped_free)(void *) = __libc_free;

void *malloc(size_t size) {
    return wrapped_malloc(size);
}

void free(void *p) {
    wrapped_free(p);
}

__attribute__((constructor)) static void look_up(void) {
    void *libc = dlopen("libc.so.6", RTLD_NOW);
    wrapped_malloc = (void *(*)(size_t))dlsym(HANDLE, "malloc");
    wrapped_free = (void (*)(void *))dlsym(HANDLE, "free");
    free(realloc(wrapped_malloc(10), 1000));
    wrapped_free(calloc(10, 10));
    dlclose(libc);
}
