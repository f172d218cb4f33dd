/* The state of each page of one region. A stretch is the aligned 2 MiB that a huge page would
 * cover.
 *
 *   used:  it holds a header or part of a used block
 *   idle:  it is free, but may be resident and hold old bytes; this is what "retained" counts
 *   clean: it is free and reads as zero, so calloc need not touch it
 *
 * The caller serialises access. */
#pragma once

#include "base/common.h"

/* In bytes, summed over all the maps of a heap. */
typedef struct PageCounts {
    size_t dirty; /* used or idle */
    size_t idle;
    size_t refaulted; /* ever claimed again after a release */
} PageCounts;

typedef struct PageMap {
    char *base; /* aligned to a huge page */
    Span mapped;
    uint64_t *used;
    uint64_t *dirty;
    uint64_t *advised; /* one bit for each huge page */
    size_t idle_from;  /* no page outside this range is idle */
    size_t idle_to;
    size_t ever_claimed_to;
    size_t filling_stretch; /* the latest to gain ordinary pages, and how many in a row */
    size_t filling_pages;
    PageCounts *counts;
} PageMap;

/* The zeroed storage that a map needs in order to cover this many bytes. */
size_t page_map_storage_size(size_t capacity);

void page_map_init(PageMap *map, char *start, PageCounts *counts);

/* Moves the map, if it has any storage yet, into storage for a larger capacity. */
void page_map_move(PageMap *map, void *storage, size_t capacity);

/* Follows the end of the memory as it goes up or down. */
void page_map_set_end(PageMap *map, char *end);

/* Marks the pages under `span` used. Call it before they are touched: `block`, the whole of what
 * is being placed, decides about huge pages. */
void page_map_claim(PageMap *map, Span span, Span block);

/* Marks idle the pages that `freed` touches and that lie wholly in `hole`. */
void page_map_vacate(PageMap *map, Span freed, Span hole);

/* The longest part of the span that is known to read as zero. */
Span page_map_longest_clean(const PageMap *map, Span span);

/* Where the last page that is not clean ends, or the huge page that it is on. */
char *page_map_dirty_end(const PageMap *map);

/* Releases about `wanted` idle bytes, from the top down, in aligned multiples of `grain` bytes.
 * Returns how many it released. */
size_t page_map_release(PageMap *map, size_t wanted, size_t grain);
