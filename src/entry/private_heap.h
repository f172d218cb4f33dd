/* The calls on a private or a fixed heap: the core, exactly, under the heap's lock. */
#pragma once

#include "core/heap.h"
#include "entry/caller.h"

void *private_allocate(Heap *heap, Request request, Caller caller);
void *private_realloc(Heap *heap, void *p, size_t size, Caller caller);
void private_free(Heap *heap, void *p, Caller caller);
size_t private_usable_size(Heap *heap, const void *p, Caller caller);
bool private_owns(Heap *heap, const void *p);
void private_destroy(Heap *heap);
