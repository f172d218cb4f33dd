/* The calls on the process heap, as both families of names make them. The inline parts are the
 * whole fast path; everything else is one call away. */
#pragma once

#include "entry/caller.h"
#include "threads/thread.h"

void *call_malloc_slowly(size_t size, Caller caller);
void call_free_slowly(void *p, Caller caller);

/* Size 0 finds the bin of class 0, which is always empty. */
static ALWAYS_INLINE void *call_malloc(size_t size, Caller caller) {
    if (LIKELY(size <= LARGEST_SLOT)) {
        Bin *bin = &locals.malloc_bins[class_for(size)];
        if (LIKELY(bin_can_pop(bin)))
            return bin_pop(bin);
    }
    return call_malloc_slowly(size, caller);
}

static ALWAYS_INLINE void call_free(void *p, Caller caller) {
    Window *window;
    Bin *bin;
    if (UNLIKELY(!bins_find(locals.free_bins, p, &window, &bin) || !bin_push(bin, window, p)))
        call_free_slowly(p, caller);
}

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
