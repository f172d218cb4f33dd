/* The calls on the process heap, as both families of names make them. The inline parts are the
 * whole fast path; everything else is one call away. */
#pragma once

#include "entry/caller.h"
#include "threads/thread.h"

void *call_malloc_slowly(size_t size, Caller caller);
void call_free_slowly(void *p, Caller caller);

/* The bin that can serve this size at once, if there is one. Size 0 finds an empty bin. */
static ALWAYS_INLINE bool find_ready_bin(size_t size, Bin **bin) {
    if (UNLIKELY(size > LARGEST_SLOT))
        return false;
    *bin = &locals.malloc_bins[class_for(size)];
    return LIKELY(bin_can_pop(*bin));
}

/* Macros, so that the caller is worked out only when the fast path fails. */
#define CALL_MALLOC(size, caller)                                                                  \
    __extension__({                                                                                \
        Bin *bin;                                                                                  \
        find_ready_bin(size, &bin) ? bin_pop(bin) : call_malloc_slowly(size, caller);              \
    })
#define CALL_FREE(p, caller)                                                                       \
    (LIKELY(bins_push(locals.free_bins, p)) ? (void)0 : call_free_slowly(p, caller))

void *call_calloc(size_t count, size_t size, Caller caller);
void *call_realloc(void *p, size_t size, Caller caller);

/* Fails with EINVAL unless the alignment is a power of two. */
void *call_aligned_alloc(size_t alignment, size_t size, Caller caller);

size_t call_usable_size(const void *p, Caller caller);
bool call_owns(const void *p);
size_t call_trim(void);

/* The product, or SIZE_MAX, which no allocation can satisfy, if that overflows. */
static inline size_t saturating_product(size_t count, size_t size) {
    size_t product;
    return __builtin_mul_overflow(count, size, &product) ? SIZE_MAX : product;
}
