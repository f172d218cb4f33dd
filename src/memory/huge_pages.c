#include "memory/huge_pages.h"

/* Stacks and roomy buffers seldom use more than this. */
#define SPARED_END (256 * KIB)

/* Each run of advised memory costs two mappings, of the 65,000 that a process may have. */
#define MOST_ADVISED_RUNS 256

bool huge_pages_are_wanted;

static long advised_runs;

static bool may_add_run(void) {
    return LOAD(advised_runs) < MOST_ADVISED_RUNS;
}

Span huge_pages_inside(Span block) {
    Span inside = {align_up(block.start + SPARED_END, HUGE_PAGE_SIZE),
                   align_down(block.end - SPARED_END, HUGE_PAGE_SIZE)};
    return inside.start < inside.end ? inside : (Span){0};
}

/* Opting out makes a system whose huge pages are `always` behave like the others. */
void huge_pages_note_growth(const PageMap *map, char *old_end) {
    Span added = {align_up(old_end, page_size), align_up(map->mapped.end, page_size)};
    if (span_size(map->mapped) >= HUGE_PAGE_SIZE && added.start < added.end)
        kernel_advise_huge(added, false);
}

static bool next_is_advised(const PageMap *map, const HugePage *huge) {
    return huge + 1 < map->huge_pages + map->count && huge[1].is_advised;
}

static int advised_neighbours(const PageMap *map, const HugePage *huge) {
    return (huge > map->huge_pages && huge[-1].is_advised) + next_is_advised(map, huge);
}

static void set_advised(const PageMap *map, HugePage *huge, bool is_advised) {
    int neighbours = advised_neighbours(map, huge);
    if (huge->is_advised != is_advised)
        ATOMIC_ADD(advised_runs, is_advised ? 1 - neighbours : neighbours - 1);
    huge->is_advised = is_advised;
}

bool huge_pages_advise(const PageMap *map, HugePage *huge) {
    Span span = huge_span(map, huge);
    if (!huge->is_advised && span.start >= map->mapped.start && span.end <= map->mapped.end &&
        (may_add_run() || advised_neighbours(map, huge) > 0) && kernel_advise_huge(span, true))
        set_advised(map, huge, true);
    huge->is_unsplit |= huge->is_advised;
    return huge->is_advised;
}

static bool cut_is_one_too_many(const PageMap *map, const HugePage *huge) {
    return advised_neighbours(map, huge) == 2 && !may_add_run();
}

/* Rather than cut a run in two when there are too many, this ends it here. */
void huge_pages_withdraw(const PageMap *map, HugePage *huge) {
    HugePage *last = huge;
    if (huge->is_advised && cut_is_one_too_many(map, huge))
        while (next_is_advised(map, last))
            last++;
    if (huge->is_advised &&
        kernel_advise_huge((Span){huge_span(map, huge).start, huge_span(map, last).end}, false))
        for (; huge <= last; huge++)
            set_advised(map, huge, false);
}

Span huge_pages_withdraw_later(const PageMap *map, HugePage *huge) {
    if (cut_is_one_too_many(map, huge))
        huge_pages_withdraw(map, huge);
    Span span = huge->is_advised ? huge_span(map, huge) : (Span){0};
    set_advised(map, huge, false);
    return span;
}

void huge_pages_forget(const PageMap *map, HugePage *huge) {
    set_advised(map, huge, false);
}

bool huge_pages_advise_in_mapping(Span part) {
    bool is_advised = may_add_run() && kernel_advise_huge(part, true);
    if (is_advised)
        ATOMIC_ADD(advised_runs, 1);
    return is_advised;
}

void huge_pages_forget_mapping(void) {
    ATOMIC_SUBTRACT(advised_runs, 1);
}
