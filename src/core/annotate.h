/* Tells Valgrind's memcheck about the user's blocks. Everything else in a growing heap, the headers
 * included, is marked inaccessible, and libmm mutes errors while it works there.
 * Without Valgrind's headers, or with MM_NO_VALGRIND, these compile to nothing. */
#pragma once

#include "options/options.h"

#if __has_include(<valgrind/memcheck.h>) && !defined(MM_NO_VALGRIND)
#include <valgrind/memcheck.h>
#define ANNOTATE(request)                                                                          \
    do {                                                                                           \
        if (UNLIKELY(options.under_valgrind)) {                                                    \
            request;                                                                               \
        }                                                                                          \
    } while (0)
#else
#define RUNNING_ON_VALGRIND 0
#define ANNOTATE(request) ((void)0)
#endif

#define MAYBE_UNUSED __attribute__((unused))

static inline bool annotate_is_wanted(void) {
    return RUNNING_ON_VALGRIND != 0;
}

static inline void annotate_mute(void) {
    ANNOTATE(VALGRIND_DISABLE_ERROR_REPORTING);
}

static inline void annotate_unmute(void) {
    ANNOTATE(VALGRIND_ENABLE_ERROR_REPORTING);
}

static inline void annotate_hidden(MAYBE_UNUSED Span span) {
    ANNOTATE((void)VALGRIND_MAKE_MEM_NOACCESS(span.start, span_size(span)));
}

static inline void annotate_allocated(MAYBE_UNUSED void *p, MAYBE_UNUSED size_t size,
                                      MAYBE_UNUSED bool zeroed) {
    ANNOTATE(VALGRIND_MALLOCLIKE_BLOCK(p, size, GRANULE / 2, zeroed));
}

/* Before a block shrinks, since its tail may then get a header, or be another thread's. */
static inline void annotate_resized(MAYBE_UNUSED void *p, MAYBE_UNUSED size_t old_size,
                                    MAYBE_UNUSED size_t size) {
    ANNOTATE(VALGRIND_RESIZEINPLACE_BLOCK(p, old_size, size, GRANULE / 2));
}

static inline void annotate_freed(MAYBE_UNUSED void *p) {
    ANNOTATE(VALGRIND_FREELIKE_BLOCK(p, GRANULE / 2));
}

/* The part of a block that the program may touch: under Valgrind, only what it asked for. */
static inline size_t annotated_size(MAYBE_UNUSED const char *p, size_t usable) {
    enum { NOT_ADDRESSABLE = 3 };
    MAYBE_UNUSED char bits;
    ANNOTATE(while (usable > 0 && VALGRIND_GET_VBITS(p + usable - 1, &bits, 1) == NOT_ADDRESSABLE)
                 usable--);
    return usable;
}
