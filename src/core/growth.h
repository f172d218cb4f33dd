/* Where a heap's memory comes from: the break while it can grow and is ours alone, and otherwise
 * mappings, each grown like a break of its own. Every function needs the heap's lock. */
#pragma once

#include "core/placement.h"

/* While this is not set, another malloc in the process may be using the break. */
extern bool break_is_ours HIDDEN;

/* Grows the heap until a region's last block serves the request. */
Hole growth_make_room(Heap *heap, const Request *request);

/* Adds free memory at the region's end, up to `end` at least. `dense` is as for page_map_claim. */
bool growth_extend(Heap *heap, Region *region, char *end, Span dense);

/* Makes a caller's buffer the only region of a fixed heap. False if no block would fit. */
bool growth_adopt_buffer(Heap *heap, Span buffer);

/* Forgets a region whose memory is gone. */
void growth_remove_region(Heap *heap, Region *region);

/* Gives a region that has no holes the index that the heap's rule needs. */
void growth_follow_rule(const Heap *heap, Region *region);
