/* The real jemalloc, if the process has it loaded. It serves what only it can. */
#pragma once

#include "base/common.h"

/* Where libmm.a is linked, a program's own definitions win. */
#define JEMALLOC_NAME EXPORT __attribute__((weak))

typedef int Mallctl(const char *name, void *old, size_t *old_size, void *new, size_t new_size);

typedef struct RealJemalloc {
    Mallctl *mallctl; /* NULL if it is not loaded. Set last. */
    void *(*mallocx)(size_t size, int flags);
    size_t (*xallocx)(void *p, size_t size, size_t extra, int flags);
} RealJemalloc;

extern RealJemalloc real_jemalloc HIDDEN;

/* Its mallctl, or NULL. Unless it came with the program this may look again, since the caller's
 * plug-in may have brought it; so it is not for an allocation to call. */
Mallctl *real_jemalloc_find(const void *caller);

/* Whether a live block is the real library's. */
bool real_jemalloc_owns(const void *p);
