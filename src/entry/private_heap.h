/* The calls on a private or a fixed heap: the core under the heap's lock, or the checker. */
#pragma once

#include "entry/caller.h"
#include "process/survey.h"

/* NULL when there is no memory. */
Heap *private_create(unsigned flags, Caller caller);

void *private_allocate(Heap *heap, Request request, Caller caller);
void *private_realloc(Heap *heap, void *p, size_t size, Caller caller);

/* Returns whether it was a live block. */
bool private_free(Heap *heap, void *p, Caller caller);

size_t private_usable_size(Heap *heap, const void *p, Caller caller);
bool private_owns(Heap *heap, const void *p);
int private_walk(Heap *heap, BlockVisitor visit, void *context);
void private_destroy(Heap *heap, Caller caller);
