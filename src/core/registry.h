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
bool heap_is_valid(const Heap *heap);

/* The list only grows, so it needs no lock. A destroyed heap stays in it, with no memory. */
extern Heap *newest_heap HIDDEN;
Heap *registry_newest(void);

#define EACH_HEAP(heap) for (Heap * (heap) = registry_newest(); (heap); (heap) = (heap)->older)
