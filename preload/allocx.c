/* jemalloc's own names for allocating. They work on libmm's heap, unless a request names an arena
 * of the real library's.
 *
 * Libraries probe for these names, and then mix them with the standard ones: BoringSSL frees
 * malloc's blocks with sdallocx. So they follow a malloc that stands in front of libmm's. With the
 * real library loaded they do not, since that malloc may be made of them. */
#include <malloc.h>
#include <string.h>

#include "entry/calls.h"
#include "entry/foreign.h"
#include "preload/real_jemalloc.h"
#include "preload/shim.h"
#include "process/resize.h"

#define LOG_ALIGNMENT_MASK 0x3f
#define ZERO_FLAG 0x40
#define ARENA_SHIFT 20

JEMALLOC_NAME void *mallocx(size_t size, int flags);
JEMALLOC_NAME void *rallocx(void *p, size_t size, int flags);
JEMALLOC_NAME size_t xallocx(void *p, size_t size, size_t extra, int flags);
JEMALLOC_NAME size_t sallocx(const void *p, int flags);
JEMALLOC_NAME void dallocx(void *p, int flags);
JEMALLOC_NAME void sdallocx(void *p, size_t size, int flags);
JEMALLOC_NAME size_t nallocx(size_t size, int flags);

static size_t alignment_in(int flags) {
    return max_size((size_t)1 << (flags & LOG_ALIGNMENT_MASK), GRANULE);
}

static bool is_for_real_arena(int flags) {
    return (unsigned)flags >> ARENA_SHIFT != 0 && LOAD_ACQUIRE(real_jemalloc.mallctl);
}

static bool follows_standard_names(void) {
    return UNLIKELY(!LOAD(shim_is_in_front)) && !LOAD(real_jemalloc.mallctl);
}

static size_t measure(const void *p, Caller caller) {
    return follows_standard_names() ? malloc_usable_size((void *)p)
           : real_jemalloc_owns(p)  ? foreign.measure(p, 0)
                                    : CALL_USABLE_SIZE(p, caller);
}

static ALWAYS_INLINE void release(void *p, int flags, Caller caller) {
    if (follows_standard_names())
        free(p);
    else if (UNLIKELY(foreign_is_possible(p)) && real_jemalloc_owns(p))
        foreign.release(p, flags);
    else
        CALL_FREE(p, caller);
}

/* The flag promises zeros up to the usable size. */
static void *zeroed_from(char *p, size_t from, int flags, Caller caller) {
    if (p && flags & ZERO_FLAG)
        memset(p + from, 0, excess(measure(p, caller), from));
    return p;
}

static void *allocate_foreign(size_t size, int flags) {
    void *p = real_jemalloc.mallocx(size, flags);
    if (p && !foreign_note(p)) {
        foreign.release(p, flags);
        return NULL;
    }
    return p;
}

static void *allocate(size_t size, int flags, Caller caller) {
    Request request = {.size = size,
                       .alignment = alignment_in(flags),
                       .zeroed = flags & ZERO_FLAG,
                       .is_aligned = true};
    if (is_for_real_arena(flags))
        return allocate_foreign(size, flags);
    if (follows_standard_names())
        return zeroed_from(request.alignment > GRANULE ? memalign(request.alignment, size)
                                                       : malloc(size),
                           0, flags, caller);
    void *p = pop_aligned_slot(request.alignment, size);
    return p ? zeroed_from(p, 0, flags, caller)
             : zeroed_from(call_allocate(&request, caller), size, flags, caller);
}

void *mallocx(size_t size, int flags) {
    return allocate(size, flags, STANDARD_CALLER);
}

void *rallocx(void *p, size_t size, int flags) {
    Caller caller = STANDARD_CALLER;
    size = max_size(size, 1);
    bool is_foreign = real_jemalloc_owns(p);
    size_t usable = measure(p, caller);
    if (!is_foreign && !is_for_real_arena(flags) && alignment_in(flags) == GRANULE) {
        p = follows_standard_names() ? realloc(p, size) : CALL_REALLOC(p, size, caller);
        return zeroed_from(p, min_size(usable, size), flags, caller);
    }
    if (is_aligned(p, alignment_in(flags)) && is_foreign == is_for_real_arena(flags) &&
        resize_fits(is_foreign ? real_jemalloc.xallocx(p, size, 0, flags) : usable, size))
        return p;
    usable = measure(p, caller);
    void *moved = allocate(size, flags, caller);
    if (moved) {
        memcpy(moved, p, min_size(usable, size));
        release(p, flags, caller);
    }
    return moved;
}

/* A block of libmm's stays as it is, which the caller has to allow for with jemalloc too. */
size_t xallocx(void *p, size_t size, size_t extra, int flags) {
    return real_jemalloc_owns(p) ? real_jemalloc.xallocx(p, size, extra, flags)
                                 : measure(p, STANDARD_CALLER);
}

size_t sallocx(const void *p, int flags) {
    (void)flags;
    return measure(p, STANDARD_CALLER);
}

void dallocx(void *p, int flags) {
    release(p, flags, STANDARD_CALLER);
}

void sdallocx(void *p, size_t size, int flags) {
    (void)size;
    release(p, flags, STANDARD_CALLER);
}

size_t nallocx(size_t size, int flags) {
    if (size > PTRDIFF_MAX || alignment_in(flags) > PTRDIFF_MAX)
        return 0;
    return LOAD(shim_is_in_front) && !is_for_real_arena(flags)
               ? call_promise_size(size, alignment_in(flags))
               : size;
}
