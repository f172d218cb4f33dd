/* Gives a region's idle pages back to the kernel. */
#pragma once

#include "memory/page_map.h"

/* Which runs of idle pages to take, from the cheapest to get back to the dearest. */
typedef enum Reach {
    WHOLE_HUGE_PAGES,
    LONG_RUNS, /* but none that would break up a huge page of ours */
    EVERY_PAGE,
} Reach;

/* Releases about `wanted` idle bytes, from the top down, and returns how many it released. */
size_t release_idle_pages(PageMap *map, size_t wanted, Reach reach);
