/* Looks into a slab, safely while other threads use it. These take the owner's lock. */
#pragma once

#include "core/inspect.h"
#include "slabs/slab.h"

/* A copy of a slab's layout. Bit 0 of each bitmap is the first granule of the slab's first word. */
typedef struct SlabView {
    Span span;
    size_t slot_size;
    uint64_t starts[MOST_SLAB_WORDS]; /* of slots and of survivors */
    uint64_t live[MOST_SLAB_WORDS];
    uint64_t survivor_starts[MOST_SLAB_WORDS];
    uint64_t survivor_ends[MOST_SLAB_WORDS];
} SlabView;

/* False if no slab starts here. */
bool view_slab(const char *start, SlabView *view);

typedef int (*BlockVisitor)(Span block, bool is_used, void *context);

/* Visits the slots and survivors in address order, and stops with the first value that is not 0. */
int view_blocks(const SlabView *view, BlockVisitor visit, void *context);

Breach view_check(const char *start);
