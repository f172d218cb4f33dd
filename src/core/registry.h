/* Makes and destroys heaps, and lists those that grow, for retention and diagnosis. */
#pragma once

#include "core/heap.h"

/* NULL when the kernel has no memory. */
Heap *heap_create(unsigned flags, unsigned id);

/* The heap in `*place`, which is made if there is none yet. */
Heap *heap_create_once(Heap **place, unsigned flags, unsigned id);

/* A fixed heap, which is listed nowhere. NULL when the buffer is too small. */
Heap *heap_create_in(Span buffer, unsigned flags);

void heap_destroy(Heap *heap);

/* A *handle* is the program's name for a heap. That of a growing heap differs from those of the
 * last 255 heaps that had its record, so a destroyed one is not taken for its successor. */
void *heap_make_handle(Heap *heap);

/* NULL for a destroyed heap's handle, and for other memory. */
Heap *heap_of_handle(void *handle);

/* Of two threads that try at once, exactly one succeeds. */
bool heap_revoke_handle(Heap *heap, void *handle);

/* The list only grows, so it needs no lock. A destroyed heap stays in it, with no memory. */
extern Heap *newest_heap HIDDEN;
Heap *registry_newest(void);

#define EACH_HEAP(heap) for (Heap * (heap) = registry_newest(); (heap); (heap) = (heap)->older)
