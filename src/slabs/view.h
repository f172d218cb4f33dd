/* Looks into a slab, safely while other threads use it. These take its arena's lock. */
#pragma once

#include "core/inspect.h"
#include "slabs/slab.h"

#define VIEW_WORDS (MOST_FRAMES * FRAME_SIZE / GRANULE / WORD_BITS)

/* A copy of a slab's layout, with one bit for each granule. */
typedef struct SlabView {
    Span span;
    size_t slot_size;
    size_t blocks; /* slots and survivors */
    size_t live_blocks;
    bool has_survivors;
    uint64_t starts[VIEW_WORDS];
    uint64_t ends[VIEW_WORDS]; /* the last granule of each */
    uint64_t live[VIEW_WORDS];
} SlabView;

/* False if no slab starts here. */
bool view_slab(const char *start, SlabView *view);

typedef int (*BlockVisitor)(Span block, bool is_used, void *context);

/* Visits the slots and survivors in address order, and stops with the first value that is not 0. */
int view_blocks(const SlabView *view, BlockVisitor visit, void *context);

/* Whether the address lies in a live slot, past its start. */
bool view_is_interior(const char *p);

Breach view_check(const char *start);
