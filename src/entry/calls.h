/* The calls on the process heap, as both families of names make them. The inline parts are the
 * whole fast path; everything else is one call away. */
#pragma once

#include <string.h>

#include "entry/caller.h"
#include "threads/thread.h"

/* The general path. */
void *call_allocate(const Request *request, Caller caller);
void call_free(void *p, Caller caller);
void *call_resize(void *p, size_t size, Caller caller);

/* For when the fast path has failed. */
void *call_malloc_slowly(size_t size, Caller caller);
void *call_calloc_slowly(size_t size, Caller caller);
void call_free_slowly(void *p, Caller caller);

/* Fails with EINVAL unless the alignment is a power of two. */
void *call_aligned_slowly(size_t alignment, size_t size, Caller caller);

static ALWAYS_INLINE void *pop_slot(size_t size) {
    return cache_pop(locals.cache, size);
}

/* The size of the slots that have this alignment, or one that no slot has. */
static ALWAYS_INLINE size_t aligned_slot_size(size_t alignment, size_t size) {
    bool is_simple = alignment - 1 < FRAME_SIZE && (alignment & (alignment - 1)) == 0;
    return LIKELY(is_simple && size - 1 < LARGEST_SLOT) ? round_up(size, alignment) : SIZE_MAX;
}

static ALWAYS_INLINE void *pop_aligned_slot(size_t alignment, size_t size) {
    return pop_slot(aligned_slot_size(alignment, size));
}

/* A call of memset costs more than a few stores. */
static ALWAYS_INLINE void *pop_zeroed_slot(size_t size) {
    char *p = pop_slot(size);
    if (UNLIKELY(!p) || size - 1 >= 4 * GRANULE)
        return p ? memset(p, 0, size) : NULL;
    size_t last = round_down(size - 1, GRANULE);
    memset(p, 0, GRANULE);
    memset(p + round_down(last / 2, GRANULE), 0, GRANULE);
    memset(p + round_up(last / 2, GRANULE), 0, GRANULE);
    memset(p + last, 0, GRANULE);
    return p;
}

/* For 0 bytes, the standard names give a block and the mm_ names NULL. */
#define IS_REQUEST(size, caller) ((caller).site->is_standard || (size) > 0)

/* Macros, so that the caller is worked out only when the fast path fails. */
#define CALL_MALLOC(size, caller)                                                                  \
    ((IS_REQUEST(size, caller) ? pop_slot(size) : NULL) ?: call_malloc_slowly(size, caller))
#define CALL_CALLOC(size, caller)                                                                  \
    ((IS_REQUEST(size, caller) ? pop_zeroed_slot(size) : NULL) ?: call_calloc_slowly(size, caller))
#define CALL_ALIGNED(alignment, size, caller)                                                      \
    (pop_aligned_slot(alignment, size) ?: call_aligned_slowly(alignment, size, caller))
#define CALL_FREE(p, caller)                                                                       \
    (cache_push(locals.cache, p) || !(p) ? (void)0 : call_free_slowly(p, caller))
#define CALL_REALLOC(p, size, caller)                                                              \
    ((p) ? call_realloc(p, size, caller) : CALL_MALLOC(size, caller))
#define CALL_USABLE_SIZE(p, caller) (slot_size_if_live(p) ?: call_measure_slowly(p, caller))

void *call_realloc(void *p, size_t size, Caller caller);
size_t call_measure_slowly(const void *p, Caller caller);
bool call_owns(const void *p);

/* The usable size that such a request gets from now on, at least. */
size_t call_promise_size(size_t size, size_t alignment);

size_t call_trim(Caller caller);
size_t call_malloc_trim(Caller caller);

/* The product, or SIZE_MAX, which no allocation can satisfy, if that overflows. */
static inline size_t saturating_product(size_t count, size_t size) {
    size_t product;
    return __builtin_mul_overflow(count, size, &product) ? SIZE_MAX : product;
}
