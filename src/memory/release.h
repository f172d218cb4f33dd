/* Gives a region's free pages back to the kernel. */
#pragma once

#include "memory/page_map.h"

typedef struct Release {
    PageState before; /* idle or lazy */
    PageState after;  /* lazy or clean */
    uint32_t
        claimed_before; /* it spares huge pages that were claimed from in this round or later */
    bool takes_parts;   /* of huge pages, which are much dearer to get back than whole ones */
} Release;

/* Releases about `wanted` bytes, from the top down, and returns how many it released. */
size_t release_pages(PageMap *map, const Release *release, size_t wanted);
