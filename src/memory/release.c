#include "memory/release.h"

#include "memory/huge_pages.h"

/* One locked page makes the kernel refuse a whole run, which is then halved down to this size. */
#define LOCKED_GRAIN (32 * KIB)

/* Returns how many pages it took from being idle or lazy. */
static size_t release_run(PageMap *map, HugePage *huge, size_t from, size_t to, PageState after) {
    Span pages = page_span(map, huge, from, to);
    if (after == PAGE_LAZY && kernel_release_lazily(pages))
        return page_map_change(map, huge, from, to, PAGE_IDLE, PAGE_LAZY);
    if (kernel_release(pages))
        return page_map_change(map, huge, from, to, PAGE_IDLE, PAGE_CLEAN) +
               page_map_change(map, huge, from, to, PAGE_LAZY, PAGE_CLEAN);
    size_t middle = from + (to - from) / 2;
    if (span_size(pages) > max_size(LOCKED_GRAIN, page_size))
        return release_run(map, huge, from, middle, after) +
               release_run(map, huge, middle, to, after);
    /* Locked pages stay. Count them as used, or every free would try them again. */
    page_map_claim(map, pages, (Span){0});
    return 0;
}

/* A page of the address map describes two huge pages. No chunk reaches into two that are unused. */
static void release_description(const PageMap *map, const HugePage *huge) {
    char *start = align_down(page_span(map, huge, 0, 0).start, 2 * HUGE_PAGE_SIZE);
    Span pair = {start, start + 2 * HUGE_PAGE_SIZE};
    if (pair.start >= map->mapped.start && pair.end <= map->mapped.end &&
        huge_page_at(map, start)[0].counts[PAGE_CLEAN] == pages_per_huge_page() &&
        huge_page_at(map, start)[1].counts[PAGE_CLEAN] == pages_per_huge_page())
        map_release(pair);
}

static size_t release_in(PageMap *map, HugePage *huge, const Release *release, size_t wanted) {
    char *start = page_span(map, huge, 0, 0).start;
    size_t end = min_size((size_t)(map->mapped.end - start) >> page_shift, pages_per_huge_page());
    size_t released = 0;
    if (huge->counts[PAGE_USED] > 0)
        huge_pages_break_up(map, huge);
    for (size_t to = 0; released < wanted;) {
        size_t from = bitmap_find(huge->pages[release->before], to, end, true);
        if (from == end)
            break;
        /* Free pages in other states join the runs, which saves calls. */
        from = huge->counts[PAGE_USED] > 0 || start < map->mapped.start ? from : 0;
        to = bitmap_find(huge->pages[PAGE_USED], from, end, true);
        released += release_run(map, huge, from, to, release->after) << page_shift;
    }
    release_description(map, huge);
    return released;
}

static bool has_free_pages(const HugePage *huge) {
    return huge->counts[PAGE_IDLE] > 0 || huge->counts[PAGE_LAZY] > 0;
}

static Reach reach_for(const HugePage *huge, PageState state) {
    if (huge->counts[PAGE_USED] == 0)
        return WHOLE_HUGE_PAGES;
    bool is_mostly_free = huge->counts[state] > huge->counts[PAGE_USED];
    return !is_mostly_free    ? EVERY_PAGE
           : huge->is_advised ? MOSTLY_FREE_HUGE_PAGES
                              : ORDINARY_PAGES;
}

size_t release_pages(PageMap *map, const Release *release, size_t wanted) {
    while (map->free_from < map->free_to && !has_free_pages(&map->huge_pages[map->free_to - 1]))
        map->free_to--;
    while (map->free_from < map->free_to && !has_free_pages(&map->huge_pages[map->free_from]))
        map->free_from++;
    size_t released = 0;
    for (size_t index = map->free_to; released < wanted && index-- > map->free_from;) {
        HugePage *huge = &map->huge_pages[index];
        if (huge->counts[release->before] > 0 && huge->last_claimed < release->claimed_before &&
            reach_for(huge, release->before) <= release->reach)
            released += release_in(map, huge, release, wanted - released);
    }
    return released;
}
