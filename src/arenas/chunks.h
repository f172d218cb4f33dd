/* A chunk is a block of an arena's small heap that is cut into frames, for slabs to be made of.
 * One header serves many slabs, so scattered survivors keep no page for a header's sake.
 *
 *     header | frame | frame | ... | frame, less the next block's header
 *
 * A chunk is 256 KiB while its pool is small, and then a whole stretch. A dense one of that size
 * is a huge page. Each function takes the heap's lock. */
#pragma once

#include "arenas/arena.h"

/* Up to MOST_FRAMES frames in a row, with their pages claimed; empty if there are none. */
Span frames_take(Arena *arena, size_t count, bool is_dense, bool may_grow);
void frames_give(Span frames);

/* For frames that have been taken: makes idle the pages in a mask, whose bit 0 is their first page;
 * and makes all their pages used again. */
void frames_vacate(Span frames, uint32_t pages);
void frames_claim(Span frames);

/* Hands the free ends of the chunks back to the heaps, for when memory has run out. */
void chunks_shorten(void);
