/* The state of each page of one region.
 *
 *   used:  it holds a header or part of a used block
 *   idle:  it is free, but may be resident and hold old bytes
 *   clean: it is free, and has been released or never used
 *
 * The caller serialises access. */
#pragma once

#include "base/bitmap.h"
#include "memory/address_map.h"
#include "memory/kernel.h"

/* In bytes, summed over all the maps of a heap. */
typedef struct PageCounts {
    size_t dirty; /* used or idle */
    size_t idle;
    size_t refaulted; /* ever claimed again after a release */
} PageCounts;

typedef struct PageMap {
    char *base; /* aligned to a stretch */
    Span mapped;
    uint64_t *used;
    uint64_t *dirty;
    uint64_t *advised; /* for each stretch: libmm has asked for a huge page */
    uint64_t *unsplit; /* for each stretch: it may be one huge page now */
    size_t idle_from;  /* no page outside this range is idle */
    size_t idle_to;
    size_t fresh_from; /* no page from here on has been used since it was mapped */
    size_t ever_used_to;
    size_t released;       /* pages, less those that have been used again */
    bool shuns_huge_pages; /* except where it advises them, whatever the system's setting */
    PageCounts *counts;
} PageMap;

static inline size_t page_floor(const PageMap *map, const char *address) {
    return (size_t)(address - map->base) >> page_shift;
}

static inline size_t page_ceiling(const PageMap *map, const char *address) {
    return page_floor(map, address + page_size - 1);
}

static inline Span page_span(const PageMap *map, size_t from, size_t to) {
    return (Span){map->base + (from << page_shift), map->base + (to << page_shift)};
}

static inline size_t pages_per_huge_page(void) {
    return HUGE_PAGE_SIZE >> page_shift;
}

/* The zeroed storage that a map needs in order to cover this many bytes. */
size_t page_map_storage_size(size_t capacity);

void page_map_init(PageMap *map, char *start, PageCounts *counts, bool shuns_huge_pages);

/* Moves the map, if it has any storage yet, into storage for a larger capacity. */
void page_map_move(PageMap *map, void *storage, size_t capacity);

/* Follows the end of the memory as it goes up or down. */
void page_map_set_end(PageMap *map, char *end);

/* Marks the pages under `span` used, and returns whether any was clean. Call it before they are
 * touched. `dense` is memory that deserves huge pages, and may be empty. */
bool page_map_claim(PageMap *map, Span span, Span dense);

/* Marks idle the pages that `freed` touches and that lie wholly in `hole`. */
void page_map_vacate(PageMap *map, Span freed, Span hole);

/* Two parts of a span, the second right after the first. */
typedef struct CleanPages {
    Span released;
    Span fresh; /* only these are known to be zero */
} CleanPages;

/* The longest run of clean pages in the span. */
CleanPages page_map_longest_clean(const PageMap *map, Span span);

/* Whether no page under the span is clean. */
bool page_map_is_dirty(const PageMap *map, Span span);

/* Where the last page that is not clean ends. */
char *page_map_dirty_end(const PageMap *map);
