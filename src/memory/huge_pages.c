#include "memory/huge_pages.h"

#include "memory/ledger.h"

/* Stacks and roomy buffers seldom use more than this. */
#define SPARED_END (256 * KIB)

/* Each run of advised memory costs two mappings, of the 65,000 that a process may have. */
#define MOST_ADVISED_RUNS 256

static long advised_runs;

bool huge_pages_enabled(void) {
    return options.huge_pages != HUGE_PAGES_OFF && ledger_allows_reserves() && page_size == 4 * KIB;
}

Span huge_pages_inside(Span block) {
    Span inside = {align_up(block.start + SPARED_END, HUGE_PAGE_SIZE),
                   align_down(block.end - SPARED_END, HUGE_PAGE_SIZE)};
    return inside.start < inside.end && LOAD(advised_runs) < MOST_ADVISED_RUNS ? inside : (Span){0};
}

/* Opting out makes a system whose huge pages are `always` behave like the others. */
void huge_pages_note_growth(const PageMap *map, char *old_end) {
    Span added = {align_up(old_end, page_size), align_up(map->mapped.end, page_size)};
    if (span_size(map->mapped) >= HUGE_PAGE_SIZE && added.start < added.end)
        kernel_advise_huge(added, false);
}

static void set_advised(const PageMap *map, HugePage *huge, bool is_advised) {
    int neighbours = (huge > map->huge_pages && huge[-1].is_advised) +
                     (huge + 1 < map->huge_pages + map->count && huge[1].is_advised);
    if (huge->is_advised != is_advised)
        ATOMIC_ADD(advised_runs, is_advised ? 1 - neighbours : neighbours - 1);
    huge->is_advised = is_advised;
}

static void advise(const PageMap *map, HugePage *huge, bool wanted) {
    if (huge->is_advised != wanted &&
        kernel_advise_huge(page_span(map, huge, 0, pages_per_huge_page()), wanted))
        set_advised(map, huge, wanted);
}

bool huge_pages_choose(const PageMap *map, HugePage *huge, Span dense) {
    Span span = page_span(map, huge, 0, pages_per_huge_page());
    if (span.start < map->mapped.start || span.end > map->mapped.end)
        return false;
    advise(map, huge, dense.start < span.end && dense.end > span.start);
    huge->is_unsplit = huge->is_advised;
    return huge->is_advised;
}

void huge_pages_break_up(const PageMap *map, HugePage *huge) {
    if (huge->is_unsplit)
        kernel_split_huge(page_span(map, huge, 0, 0).start);
    huge->is_unsplit = false;
    /* khugepaged would fill it up again. */
    advise(map, huge, false);
}

void huge_pages_forget(const PageMap *map, HugePage *huge) {
    set_advised(map, huge, false);
}
