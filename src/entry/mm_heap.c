/* The mm_heap_ functions that make heaps and allocate from them, tracked or not. */
#include <errno.h>

#include "checks/notes.h"
#include "entry/calls.h"
#include "entry/handle.h"
#include "entry/private_heap.h"
#include "mm.h"
#include "observers/recording.h"

_Static_assert((int)MM_BEST_FIT == HEAP_BEST_FIT && (int)MM_ZERO_FILL == HEAP_ZERO_FILL,
               "the public flags are passed to the core as they are");

const max_align_t process_token;

static void *fail_with(int error) {
    errno = error;
    return NULL;
}

static bool are_known(unsigned flags) {
    return (flags & ~(unsigned)(MM_BEST_FIT | MM_ZERO_FILL)) == 0;
}

static mm_heap *created(Heap *heap, int error) {
    static bool has_told_tool;
    recording_note_private_heap();
    if (heap && options.is_under_tool &&
        !__atomic_exchange_n(&has_told_tool, true, __ATOMIC_RELAXED))
        tell_tool("private heap", NULL, 0);
    return heap ? heap_make_handle(heap) : fail_with(error);
}

EXPORT mm_heap *mm_heap_create(unsigned flags) {
    started_route();
    if (!are_known(flags))
        return fail_with(EINVAL);
    return created(heap_create(flags, PRIVATE_HEAP_ID), ENOMEM);
}

EXPORT mm_heap *mm_heap_create_in(void *memory, size_t size, unsigned flags) {
    if (!are_known(flags) || !memory || size > PTRDIFF_MAX)
        return fail_with(EINVAL);
    return created(heap_create_in((Span){memory, (char *)memory + size}, flags), EINVAL);
}

EXPORT mm_heap *mm_process_heap(void) {
    return (mm_heap *)&process_token;
}

static void destroy(mm_heap *handle, Caller caller) {
    Heap *heap;
    if (!handle || !open_handle(handle, &heap, caller))
        return;
    if (heap && heap_revoke_handle(heap, handle))
        private_destroy(heap);
    else
        report_fault(caller, heap ? FAULT_NOT_A_HEAP : FAULT_PROCESS_HEAP, handle, false);
}

static void *allocate(mm_heap *handle, size_t size, Caller caller) {
    Heap *heap;
    if (!open_handle(handle, &heap, caller))
        return fail_with(EINVAL);
    return heap ? private_allocate(heap, plain_request(size), caller) : CALL_MALLOC(size, caller);
}

static void *allocate_zeroed(mm_heap *handle, size_t count, size_t size, Caller caller) {
    Heap *heap;
    if (!open_handle(handle, &heap, caller))
        return fail_with(EINVAL);
    Request request = {
        .size = saturating_product(count, size), .alignment = GRANULE, .zeroed = true};
    return heap ? private_allocate(heap, request, caller) : CALL_CALLOC(request.size, caller);
}

static void *allocate_aligned(mm_heap *handle, size_t alignment, size_t size, Caller caller) {
    Heap *heap;
    if (!open_handle(handle, &heap, caller))
        return fail_with(EINVAL);
    if (!heap)
        return CALL_ALIGNED(alignment, size, caller);
    if (!is_power_of_two(alignment))
        return report_failure(caller, EINVAL, size);
    Request request = {.size = size, .alignment = max_size(alignment, GRANULE), .is_aligned = true};
    return private_allocate(heap, request, caller);
}

static void *reallocate(mm_heap *handle, void *p, size_t size, Caller caller) {
    Heap *heap;
    if (!open_handle(handle, &heap, caller))
        return fail_with(EINVAL);
    return heap ? private_realloc(heap, p, size, caller) : CALL_REALLOC(p, size, caller);
}

static void release(mm_heap *handle, void *p, Caller caller) {
    Heap *heap;
    if (!open_handle(handle, &heap, caller))
        return;
    if (!p)
        report_free_of_null(caller);
    else if (!heap)
        CALL_FREE(p, caller);
    else
        private_free(heap, p, caller);
}

static size_t measure(mm_heap *handle, const void *p, Caller caller) {
    Heap *heap;
    if (!open_handle(handle, &heap, caller))
        return 0;
    return heap ? private_usable_size(heap, p, caller) : CALL_USABLE_SIZE(p, caller);
}

EXPORT void mm_heap_destroy(mm_heap *heap) {
    destroy(heap, MM_CALLER);
}

EXPORT void *mm_heap_malloc(mm_heap *heap, size_t size) {
    return allocate(heap, size, MM_CALLER);
}

EXPORT void *mm_heap_calloc(mm_heap *heap, size_t count, size_t size) {
    return allocate_zeroed(heap, count, size, MM_CALLER);
}

EXPORT void *mm_heap_aligned_alloc(mm_heap *heap, size_t alignment, size_t size) {
    return allocate_aligned(heap, alignment, size, MM_CALLER);
}

EXPORT void *mm_heap_realloc(mm_heap *heap, void *p, size_t size) {
    return reallocate(heap, p, size, MM_CALLER);
}

EXPORT void mm_heap_free(mm_heap *heap, void *p) {
    release(heap, p, MM_CALLER);
}

EXPORT size_t mm_heap_usable_size(mm_heap *heap, const void *p) {
    return measure(heap, p, MM_CALLER);
}

EXPORT bool mm_heap_owns(mm_heap *handle, const void *p) {
    Heap *heap;
    if (!open_handle(handle, &heap, MM_CALLER))
        return false;
    return heap ? private_owns(heap, p) : call_owns(p);
}

#define TRACKED_CALLER                                                                             \
    ((Caller){&(CallSite){.function = function, .file = file, .line = line},                       \
              __builtin_return_address(0)})

EXPORT void mm_heap_destroy_at(mm_heap *heap, const char *function, const char *file, int line) {
    destroy(heap, TRACKED_CALLER);
}

EXPORT void *mm_heap_malloc_at(mm_heap *heap, size_t size, const char *function, const char *file,
                               int line) {
    return allocate(heap, size, TRACKED_CALLER);
}

EXPORT void *mm_heap_calloc_at(mm_heap *heap, size_t count, size_t size, const char *function,
                               const char *file, int line) {
    return allocate_zeroed(heap, count, size, TRACKED_CALLER);
}

EXPORT void *mm_heap_aligned_alloc_at(mm_heap *heap, size_t alignment, size_t size,
                                      const char *function, const char *file, int line) {
    return allocate_aligned(heap, alignment, size, TRACKED_CALLER);
}

EXPORT void *mm_heap_realloc_at(mm_heap *heap, void *p, size_t size, const char *function,
                                const char *file, int line) {
    return reallocate(heap, p, size, TRACKED_CALLER);
}

EXPORT void mm_heap_free_at(mm_heap *heap, void *p, const char *function, const char *file,
                            int line) {
    release(heap, p, TRACKED_CALLER);
}

EXPORT size_t mm_heap_usable_size_at(mm_heap *heap, const void *p, const char *function,
                                     const char *file, int line) {
    return measure(heap, p, TRACKED_CALLER);
}
