/* Makes and destroys heaps, and lists those that grow, for retention and diagnosis. */
#pragma once

#include "core/heap.h"

/* What a growing heap needs only while it has memory. It starts a page. */
typedef struct Annex {
    uintptr_t handle_mark;
    Heap *heap;
    Parking parking;
    Region regions[MOST_REGIONS];
} Annex;

/* For FIRST_PRIVATE_ID, it gets an id of its own. NULL when the kernel has no memory. */
Heap *heap_create(unsigned flags, unsigned id);

/* The heap in `*place`, which is made if there is none yet. */
Heap *heap_create_once(Heap **place, unsigned flags, unsigned id);

/* A fixed heap, which is listed nowhere. NULL when the buffer is too small. */
Heap *heap_create_in(Span buffer, unsigned flags);

/* A growing one. */
void heap_destroy(Heap *heap);

/* A *handle* is the program's name for a heap. That of a growing heap differs from those of the
 * last 255 heaps that had its record, so a destroyed one is not taken for its successor. */
void *heap_make_handle(Heap *heap);

/* A handle is valid while this holds its complement. That of a growing heap lies in the first page
 * of the annex, half a granule past the granule with its generation's number. Any other is the
 * heap's record. */
static inline uintptr_t *mark_of_handle(void *handle) {
    return is_aligned(handle, GRANULE) ? handle : (void *)align_down(handle, SMALLEST_PAGE);
}

/* NULL for a destroyed heap's handle, and for other memory. */
static inline Heap *heap_of_handle(void *handle) {
    uintptr_t *mark = mark_of_handle(handle);
    if (!mark || !is_aligned(handle, GRANULE / 2) || LOAD_ACQUIRE(*mark) != ~(uintptr_t)handle)
        return NULL;
    return mark == handle ? handle : ((Annex *)mark)->heap;
}

/* Of two threads that try at once, exactly one succeeds. */
bool heap_revoke_handle(void *handle);

/* The list only grows, so it needs no lock. A destroyed heap stays in it, with no block. */
extern Heap *newest_heap HIDDEN;
Heap *registry_newest(void);

#define EACH_HEAP(heap) for (Heap * (heap) = registry_newest(); (heap); (heap) = (heap)->older)
