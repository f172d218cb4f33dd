/* A growing private heap under MM_CHECK. It has no memory of its own: it is a set of checked
 * blocks, so the checks see them as they see any others, and no rule of placement holds.
 *
 * The heap is a checked block too, from which the others can be reached. So they are lost only
 * together: when the program can reach neither the heap nor any block in it. */
#pragma once

#include "checks/graph.h"
#include "process/process.h"
#include "process/survey.h"
#include "traces/origins.h"

/* These return NULL when there is no memory. */
Heap *checked_heap_create(unsigned flags, Trace *trace);
void *checked_heap_allocate(Heap *heap, const Request *request, const Found *old, Trace *trace);

/* What was asked for, or 0 if it is no live block of this heap. */
size_t checked_heap_size_of(Heap *heap, const void *p);

Fault checked_heap_free(Heap *heap, void *p, Trace *trace);
void checked_heap_destroy(Heap *heap, Trace *trace);

/* The live blocks, in address order. Returns -1 if there is no memory for that. */
int checked_heap_walk(Heap *heap, BlockVisitor visit, void *context);

/* For a search for leaks: marks each heap that has a block which was reached. */
void checked_heaps_mark(Graph *graph, const BlockTable *table);
