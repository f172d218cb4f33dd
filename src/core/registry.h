/* Makes and destroys heaps, and lists those that grow, for retention, fork and diagnosis. */
#pragma once

#include "core/heap.h"

/* NULL when the kernel has no memory. */
Heap *heap_create(unsigned flags, unsigned id);

/* A fixed heap, which is listed nowhere. NULL when the buffer is too small. */
Heap *heap_create_in(Span buffer, unsigned flags);

/* A growing heap has given up its memory first: see retention_abandon. */
void heap_destroy(Heap *heap);

bool heap_is_valid(const Heap *heap);

/* Calls `visit` for each growing heap, with the registry's lock held but not the heap's. */
void registry_each(void (*visit)(Heap *, void *), void *context);

void registry_hold_for_fork(void);
