/* The standard names. They are all in one object file, so that a static link takes all or none. */
#include <errno.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/growth.h"
#include "entry/calls.h"
#include "entry/introspection.h"
#include "entry/lifecycle.h"
#include "memory/kernel.h"
#include "preload/shim.h"

/* Not in glibc's headers: the first is for old binaries, the others are C23's. */
void cfree(void *p);
void free_sized(void *p, size_t size);
void free_aligned_sized(void *p, size_t alignment, size_t size);

EXPORT void *malloc(size_t size) {
    return CALL_MALLOC(size, STANDARD_CALLER);
}

EXPORT void free(void *p) {
    CALL_FREE(p, STANDARD_CALLER);
}

EXPORT void *calloc(size_t count, size_t size) {
    size = saturating_product(count, size);
    return CALL_CALLOC(size, STANDARD_CALLER);
}

EXPORT void *realloc(void *p, size_t size) {
    return CALL_REALLOC(p, LIBC_REALLOC_FREES_FOR_0 ? size : max_size(size, 1), STANDARD_CALLER);
}

/* As in glibc, by way of whichever realloc the process has. */
EXPORT void *reallocarray(void *p, size_t count, size_t size) {
    return realloc(p, saturating_product(count, size));
}

EXPORT void *aligned_alloc(size_t alignment, size_t size) {
    return CALL_ALIGNED(alignment, size, STANDARD_CALLER);
}

EXPORT int posix_memalign(void **result, size_t alignment, size_t size) {
    if (!is_power_of_two(alignment) || alignment < sizeof(void *))
        return EINVAL;
    void *p = CALL_ALIGNED(alignment, size, STANDARD_CALLER);
    if (!p)
        return ENOMEM;
    *result = p;
    return 0;
}

/* Rounds the alignment up to a power of two; past the largest one, that gives 0 and EINVAL. */
EXPORT void *memalign(size_t alignment, size_t size) {
    alignment = (size_t)2 << floor_log2(max_size(alignment, GRANULE) - 1);
    return CALL_ALIGNED(alignment, size, STANDARD_CALLER);
}

EXPORT void *valloc(size_t size) {
    started_route();
    return CALL_ALIGNED(page_size, size, STANDARD_CALLER);
}

EXPORT void *pvalloc(size_t size) {
    started_route();
    size = size > PTRDIFF_MAX ? size : round_up(max_size(size, 1), page_size);
    return CALL_ALIGNED(page_size, size, STANDARD_CALLER);
}

/* These three go by way of whichever free the process has. */
EXPORT void cfree(void *p) {
    free(p);
}

EXPORT void free_sized(void *p, size_t size) {
    (void)size;
    free(p);
}

EXPORT void free_aligned_sized(void *p, size_t alignment, size_t size) {
    (void)alignment;
    (void)size;
    free(p);
}

EXPORT size_t malloc_usable_size(void *p) {
    return CALL_USABLE_SIZE(p, STANDARD_CALLER);
}

EXPORT int malloc_trim(size_t pad) {
    (void)pad;
    return call_malloc_trim(STANDARD_CALLER) > 0;
}

EXPORT struct mallinfo2 mallinfo2(void) {
    return introspect_mallinfo2();
}

EXPORT struct mallinfo mallinfo(void) {
    return introspect_mallinfo();
}

EXPORT void malloc_stats(void) {
    introspect_print_stats();
}

EXPORT int malloc_info(int flags, FILE *stream) {
    return introspect_print_xml(flags, stream);
}

EXPORT int mallopt(int setting, int value) {
    return introspect_set_option(setting, value);
}

/* Programs that wrap malloc call these. */
#define SECOND_NAME(name)                                                                          \
    EXPORT __typeof__(name) __libc_##name __attribute__((alias(#name))) SAME_ATTRIBUTES(name)
#if __has_attribute(copy)
#define SAME_ATTRIBUTES(name) __attribute__((copy(name)))
#else
#define SAME_ATTRIBUTES(name)
#endif
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
SECOND_NAME(malloc);
SECOND_NAME(free);
SECOND_NAME(calloc);
SECOND_NAME(realloc);
SECOND_NAME(reallocarray);
SECOND_NAME(memalign);
SECOND_NAME(valloc);
SECOND_NAME(pvalloc);
SECOND_NAME(mallinfo);
SECOND_NAME(mallopt);

#define OWN_NAME(name)                                                                             \
    __typeof__(name) own_##name __attribute__((alias(#name))) SAME_ATTRIBUTES(name)
OWN_NAME(malloc);
OWN_NAME(calloc);
OWN_NAME(realloc);
OWN_NAME(memalign);
OWN_NAME(posix_memalign);
OWN_NAME(valloc);
OWN_NAME(pvalloc);
OWN_NAME(free);
OWN_NAME(malloc_usable_size);

bool shim_is_in_front;

/* If the standard names lead elsewhere, that malloc has the break. The question about that is put
 * to a name whose address no program takes: for one that does, it may be a stub's. */
__attribute__((constructor(101))) static void see_where_names_lead(void) {
    void *volatile in_process[] = {(void *)pvalloc, (void *)malloc, (void *)free};
    if (in_process[0] == (void *)own_pvalloc)
        STORE(break_is_ours, true);
    STORE(shim_is_in_front,
          in_process[1] == (void *)own_malloc && in_process[2] == (void *)own_free);
}
