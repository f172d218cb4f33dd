/* Preloaded beside an allocator on which PHP would crash: with RTLD_DEEPBIND, its extensions get
 * glibc's malloc. */
#include <dlfcn.h>

void *dlopen(const char *path, int flags) {
    void *(*next)(const char *, int) = (void *(*)(const char *, int))dlsym(RTLD_NEXT, "dlopen");
    return next(path, flags & ~RTLD_DEEPBIND);
}
