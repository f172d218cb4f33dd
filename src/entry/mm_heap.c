/* The mm_heap_ functions that make heaps and allocate from them, tracked or not. */
#include <errno.h>

#include "checks/notes.h"
#include "core/parking.h"
#include "entry/calls.h"
#include "entry/handle.h"
#include "entry/private_heap.h"
#include "mm.h"
#include "observers/recording.h"

_Static_assert((int)MM_BEST_FIT == HEAP_BEST_FIT && (int)MM_ZERO_FILL == HEAP_ZERO_FILL &&
                   (int)MM_ANY_FIT == HEAP_PARKS,
               "the public flags are passed to the core as they are");

const max_align_t process_token;

static void *fail_with(int error) {
    errno = error;
    return NULL;
}

static bool are_known(unsigned flags) {
    unsigned rule = flags & ~(unsigned)MM_ZERO_FILL;
    return rule == MM_FIRST_FIT || rule == MM_BEST_FIT || rule == MM_ANY_FIT;
}

static mm_heap *created(Heap *heap, int error) {
    static bool has_told_tool;
    recording_note_private_heap();
    if (heap && (heap->flags & HEAP_FIXED) && options.is_under_tool &&
        !__atomic_exchange_n(&has_told_tool, true, __ATOMIC_RELAXED))
        tell_tool("fixed heap", NULL, 0);
    return heap ? heap_make_handle(heap) : fail_with(error);
}

EXPORT mm_heap *mm_heap_create(unsigned flags) {
    started_route();
    if (!are_known(flags))
        return fail_with(EINVAL);
    return created(private_create(flags, MM_CALLER), ENOMEM);
}

EXPORT mm_heap *mm_heap_create_in(void *memory, size_t size, unsigned flags) {
    started_route();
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
    if (heap && heap_revoke_handle(handle))
        private_destroy(heap, caller);
    else
        report_fault(caller, heap ? FAULT_NOT_A_HEAP : FAULT_PROCESS_HEAP, handle, false);
}

/* The fast path, for MM_ANY_FIT. Now and then it fails on purpose, since only the general path
 * looks at the clock and at what the tools ask. */
#define TAKES_BETWEEN_LOOKS 64

/* No heap that Valgrind watches parks, and the ledger knows of the room already. */
static ALWAYS_INLINE void lock_to_park(Heap *heap) {
    if (UNLIKELY(lock_acquire(&heap->lock)))
        heap_freeze(heap);
}

static ALWAYS_INLINE void *take_parked(mm_heap *handle, size_t size, size_t alignment) {
    Heap *heap = heap_of_handle(handle);
    if (!heap || !heap->parking || !is_power_of_two(alignment))
        return NULL;
    lock_to_park(heap);
    bool must_look = ++heap->parking->takes % TAKES_BETWEEN_LOOKS == 0;
    void *p = UNLIKELY(must_look) ? NULL : parking_take(heap, size, alignment);
    lock_release(&heap->lock);
    return p && UNLIKELY(heap->flags & HEAP_ZERO_FILL) ? memset(p, 0, round_up(size, GRANULE)) : p;
}

static ALWAYS_INLINE bool park(mm_heap *handle, void *p) {
    Heap *heap = heap_of_handle(handle);
    if (!heap || !heap->parking || !p)
        return false;
    lock_to_park(heap);
    bool is_parked = parking_put(heap, p);
    lock_release(&heap->lock);
    return is_parked;
}

static NOINLINE void *allocate(mm_heap *handle, size_t size, Caller caller) {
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

static NOINLINE void *allocate_aligned(mm_heap *handle, size_t alignment, size_t size,
                                       Caller caller) {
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

static NOINLINE void release(mm_heap *handle, void *p, Caller caller) {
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
    return take_parked(heap, size, GRANULE) ?: allocate(heap, size, MM_CALLER);
}

EXPORT void *mm_heap_calloc(mm_heap *heap, size_t count, size_t size) {
    return allocate_zeroed(heap, count, size, MM_CALLER);
}

EXPORT void *mm_heap_aligned_alloc(mm_heap *heap, size_t alignment, size_t size) {
    return take_parked(heap, size, alignment) ?: allocate_aligned(heap, alignment, size, MM_CALLER);
}

EXPORT void *mm_heap_realloc(mm_heap *heap, void *p, size_t size) {
    return reallocate(heap, p, size, MM_CALLER);
}

EXPORT void mm_heap_free(mm_heap *heap, void *p) {
    if (!park(heap, p))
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
