#include "core/registry.h"

#include <string.h>

#include "core/growth.h"
#include "memory/kernel.h"

static Lock lock;
static List heaps;

/* Records are reused and never unmapped, so a destroyed heap can be recognised as one. */
static List spare_records;

static Heap *heap_of(Link *link) {
    return CONTAINER_OF(link, Heap, registered);
}

static uintptr_t self_mark(const Heap *heap) {
    return ~(uintptr_t)heap;
}

/* Spares the lock, which a fork in progress may hold. */
static void initialise(Heap *heap, unsigned flags, unsigned id) {
    memset(heap, 0, offsetof(Heap, lock));
    heap->self = self_mark(heap);
    heap->flags = flags;
    heap->id = id;
}

Heap *heap_create(unsigned flags, unsigned id) {
    bool held = lock_acquire(&lock);
    Heap *heap;
    if (spare_records.first) {
        heap = heap_of(spare_records.first);
        list_remove(&spare_records, &heap->registered);
    } else {
        heap = kernel_map(round_up(sizeof(Heap) + MOST_REGIONS * sizeof(Region), page_size));
    }
    if (heap) {
        initialise(heap, flags, id);
        list_append(&heaps, &heap->registered);
    }
    lock_release(&lock, held);
    return heap;
}

Heap *heap_create_in(Span buffer, unsigned flags) {
    size_t record_size = sizeof(Heap) + sizeof(Region);
    if (span_size(buffer) < GRANULE + record_size)
        return NULL;
    Heap *heap = (Heap *)align_up(buffer.start, GRANULE);
    heap->lock = (Lock){0};
    initialise(heap, flags | HEAP_FIXED, PRIVATE_HEAP_ID);
    if (growth_adopt_buffer(heap, (Span){(char *)heap + record_size, buffer.end}))
        return heap;
    heap_destroy(heap);
    return NULL;
}

void heap_destroy(Heap *heap) {
    heap->self = 0;
    if (heap->flags & HEAP_FIXED)
        return;
    bool held = lock_acquire(&lock);
    list_remove(&heaps, &heap->registered);
    list_append(&spare_records, &heap->registered);
    lock_release(&lock, held);
}

bool heap_is_valid(const Heap *heap) {
    return heap && is_aligned(heap, GRANULE) && heap->self == self_mark(heap);
}

void registry_each(void (*visit)(Heap *, void *), void *context) {
    bool held = lock_acquire(&lock);
    LIST_EACH (link, &heaps)
        visit(heap_of(link), context);
    lock_release(&lock, held);
}

void registry_hold_for_fork(void) {
    lock_hold_for_fork(&lock);
    LIST_EACH (link, &heaps)
        lock_hold_for_fork(&heap_of(link)->lock);
}
