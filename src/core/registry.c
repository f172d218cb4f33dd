#include "core/registry.h"

#include <string.h>

#include "core/growth.h"
#include "core/shrinking.h"

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
Heap *newest_heap;

/* Records are reused and never unmapped, so a destroyed heap can be recognised as one. */
static Heap *spares;

Heap *registry_newest(void) {
    return LOAD_ACQUIRE(newest_heap);
}

static void initialise(Heap *heap, unsigned flags, unsigned id) {
    memset(&heap->regions, 0, offsetof(Heap, lock) - offsetof(Heap, regions));
    heap->flags = flags;
    STORE_RELEASE(heap->id, id);
}

static Heap *take_record(void) {
    Heap *heap = spares;
    if (heap) {
        spares = heap->next_spare;
        return heap;
    }
    heap = kernel_map(round_up(sizeof(Heap) + MOST_REGIONS * sizeof(Region), page_size));
    if (heap) {
        heap->id = PRIVATE_HEAP_ID;
        heap->records = (Region *)(heap + 1);
        heap->older = newest_heap;
        STORE_RELEASE(newest_heap, heap);
    }
    return heap;
}

Heap *heap_create(unsigned flags, unsigned id) {
    lock_acquire(&lock);
    Heap *heap = take_record();
    lock_release(&lock);
    if (heap) {
        heap_lock(heap);
        initialise(heap, flags, id);
        heap_unlock(heap);
    }
    return heap;
}

Heap *heap_create_once(Heap **place, unsigned flags, unsigned id) {
    static Lock once;
    if (LIKELY(LOAD_ACQUIRE(*place)))
        return *place;
    lock_acquire(&once);
    if (!*place)
        STORE_RELEASE(*place, heap_create(flags, id));
    lock_release(&once);
    return LOAD_ACQUIRE(*place);
}

Heap *heap_create_in(Span buffer, unsigned flags) {
    size_t record_size = offsetof(Heap, account) + offsetof(Region, pages);
    if (span_size(buffer) < GRANULE + record_size)
        return NULL;
    Heap *heap = (Heap *)align_up(buffer.start, GRANULE);
    heap->lock = (Lock){0};
    heap->handle_mark = 0;
    heap->records = (Region *)&heap->account;
    initialise(heap, flags | HEAP_FIXED, PRIVATE_HEAP_ID);
    return growth_adopt_buffer(heap, (Span){(char *)heap + record_size, buffer.end}) ? heap : NULL;
}

void heap_destroy(Heap *heap) {
    if (heap->flags & HEAP_FIXED)
        return;
    heap_lock(heap);
    shrink_to_nothing(heap);
    heap_unlock(heap);
    lock_acquire(&lock);
    heap->next_spare = spares;
    STORE_RELEASE(spares, heap);
    lock_release(&lock);
}

/* A fixed heap's handle is its record. A growing heap's record starts a page, and its handle lies
 * in that page, half a granule past the granule that has its generation's number. */
void *heap_make_handle(Heap *heap) {
    char *handle = (char *)heap;
    if (!(heap->flags & HEAP_FIXED))
        handle += heap->generation++ * GRANULE + GRANULE / 2;
    STORE_RELEASE(heap->handle_mark, ~(uintptr_t)handle);
    return handle;
}

Heap *heap_of_handle(void *handle) {
    Heap *heap = is_aligned(handle, GRANULE) ? handle : (Heap *)align_down(handle, SMALLEST_PAGE);
    return heap && (uintptr_t)handle % (GRANULE / 2) == 0 &&
                   LOAD_ACQUIRE(heap->handle_mark) == ~(uintptr_t)handle
               ? heap
               : NULL;
}

bool heap_revoke_handle(Heap *heap, void *handle) {
    return __atomic_compare_exchange_n(&heap->handle_mark, &(uintptr_t){~(uintptr_t)handle}, 0,
                                       false, __ATOMIC_ACQ_REL, __ATOMIC_RELAXED);
}
