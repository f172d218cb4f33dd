/* Gives a region's free pages back to the kernel. */
#pragma once

#include "memory/page_map.h"

/* How far a release goes: from what is cheapest to get back to what is dearest. */
typedef enum Reach {
    WHOLE_HUGE_PAGES,
    ORDINARY_PAGES,
    MOSTLY_FREE_HUGE_PAGES, /* these two break huge pages up */
    EVERY_PAGE,
} Reach;

typedef struct Release {
    PageState before; /* idle or lazy */
    PageState after;  /* lazy or clean */
    uint32_t
        claimed_before; /* it spares huge pages that were claimed from in this round or later */
    Reach reach;
} Release;

/* Releases about `wanted` bytes, from the top down, and returns how many it released. */
size_t release_pages(PageMap *map, const Release *release, size_t wanted);
