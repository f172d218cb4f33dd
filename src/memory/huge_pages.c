#include "memory/huge_pages.h"

#include "memory/ledger.h"

bool huge_pages_enabled(void) {
    return options.huge_pages != HUGE_PAGES_OFF && ledger_allows_reserves() && page_size == 4 * KIB;
}

/* Opting out makes a system whose huge pages are `always` behave like the others. */
void huge_pages_note_growth(const PageMap *map, char *old_end) {
    Span added = {align_up(old_end, page_size), align_up(map->mapped.end, page_size)};
    if (map->shuns_huge_pages && span_size(map->mapped) >= HUGE_PAGE_SIZE &&
        added.start < added.end)
        kernel_advise_huge(added, false);
}

static Span huge_page_span(const PageMap *map, size_t stretch) {
    return page_span(map, stretch * pages_per_huge_page(), (stretch + 1) * pages_per_huge_page());
}

static void advise(PageMap *map, size_t stretch, bool wanted) {
    if (bitmap_test(map->advised, stretch) != wanted &&
        kernel_advise_huge(huge_page_span(map, stretch), wanted))
        map->advised[stretch / WORD_BITS] ^= bit_of(stretch);
}

bool huge_pages_choose(PageMap *map, size_t stretch, Span dense) {
    Span span = huge_page_span(map, stretch);
    if (span.start < map->mapped.start || span.end > map->mapped.end)
        return false;
    advise(map, stretch, dense.start < span.end && dense.end > span.start);
    bool is_advised = bitmap_test(map->advised, stretch);
    if (is_advised || !map->shuns_huge_pages)
        bitmap_set(map->unsplit, stretch, stretch + 1);
    return is_advised;
}

void huge_pages_break_up(PageMap *map, size_t page) {
    size_t stretch = page / pages_per_huge_page();
    if (bitmap_clear(map->unsplit, stretch, stretch + 1))
        kernel_split_huge(page_span(map, page, page).start);
    /* khugepaged would fill it up again. */
    advise(map, stretch, false);
}
