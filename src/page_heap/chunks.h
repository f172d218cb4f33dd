/* A chunk is a block of the first heap that is cut into frames, for slabs to be made of. One header
 * serves many slabs, so scattered survivors keep no page for a header's sake.
 *
 *     header | frame | frame | ... | frame, less the next block's header
 *
 * All threads draw on the same chunks. Each function takes that heap's lock. */
#pragma once

#include "page_heap/heaps.h"

#define MOST_FRAMES 8

typedef struct Chunk Chunk;

/* Frames in a row. */
typedef struct Run {
    Chunk *chunk; /* NULL if there are none */
    Span span;
} Run;

/* Dense frames are for slots that will be touched, and may lie in huge pages. Unless it may grow
 * the process, this takes only frames that are resident. */
Run run_take(size_t frames, bool is_dense, bool may_grow);
void run_give(Run run);

/* Makes idle the pages in a mask, whose bit 0 is the run's first page. */
void run_vacate(Run run, uint32_t pages);

/* Makes all its pages used again. */
void run_claim(Run run);

void chunks_after_fork_in_child(void);

/* Hands the free ends of the chunks back to the heap, for when memory has run out. */
void chunks_shorten(void);
