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

static inline size_t run_frames(Run run) {
    return round_up(span_size(run.span), FRAME_SIZE) / FRAME_SIZE;
}

/* Dense frames are for slots that will be touched, and may lie in huge pages. The second does not
 * grow the process, and takes as many as it finds. */
Run run_take(size_t frames, bool is_dense);
Run run_take_resident(size_t least, size_t most, bool is_dense);
void run_give(Run run);

/* A mask of the pages that a part of the run touches. Bit 0 is the run's first page. */
static inline uint32_t run_pages_under(Run run, Span part) {
    char *first = align_down(run.span.start, page_size);
    return (uint32_t)(2 * bit_of((size_t)(part.end - 1 - first) >> page_shift) -
                      bit_of((size_t)(part.start - first) >> page_shift));
}

/* Makes those pages idle. */
void run_vacate(Run run, uint32_t pages);

/* Makes the pages under a part of it used again. */
void run_claim(Run run, Span part);

void chunks_after_fork_in_child(void);

/* Hands the free ends of the chunks back to the heap, for when memory has run out. */
void chunks_shorten(void);
