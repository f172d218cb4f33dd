/* Gives the free pages in one huge page back to the kernel, in three steps, so that no lock is held
 * while the kernel works. Meanwhile the pages are *reserved*, and nothing is placed on them. */
#pragma once

#include "memory/page_map.h"

typedef struct Release {
    char *start; /* of the huge page */
    PageState wanted;
    char *page_to_split; /* or NULL */
    Span to_withdraw;    /* its advice */
    bool is_whole;       /* one huge page, as far as libmm knows */
    PageBits reserved;
    PageBits outcomes[PAGE_STATES];
    size_t bytes;
    size_t effort; /* in the time that it takes to release one page, which is about 0.2 µs */
} Release;

/* Needs the lock. `wanted` is PAGE_LAZY, for its idle pages, or PAGE_CLEAN, for its lazy ones too.
 */
void release_reserve(Release *release, PageMap *map, HugePage *huge, PageState wanted);

void release_carry_out(Release *release);

/* Needs the lock again. */
void release_settle(const Release *release, PageMap *map);
