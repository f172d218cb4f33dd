#include "memory/release.h"

#include "memory/huge_pages.h"

#define LONG_RUN (128 * KIB)

/* One locked page makes the kernel refuse a whole run, which is then halved down to this size. */
#define LOCKED_GRAIN (32 * KIB)

static size_t release_pages(PageMap *map, size_t from, size_t to) {
    Span pages = page_span(map, from, to);
    if (!kernel_release(pages)) {
        size_t middle = from + (to - from) / 2;
        if (span_size(pages) > max_size(LOCKED_GRAIN, page_size))
            return release_pages(map, from, middle) + release_pages(map, middle, to);
        /* Locked pages stay. Count them as used, or every free would try them again. */
        page_map_claim(map, pages, (Span){0});
        return 0;
    }
    map_release(pages);
    size_t bytes = bitmap_clear(map->dirty, from, to) << page_shift;
    map->released += bytes >> page_shift;
    map->counts->dirty -= bytes;
    map->counts->idle -= bytes;
    return bytes;
}

static size_t release_run(PageMap *map, size_t from, size_t to) {
    if (from % pages_per_huge_page() != 0)
        huge_pages_break_up(map, from);
    if (to % pages_per_huge_page() != 0)
        huge_pages_break_up(map, to - 1);
    return release_pages(map, from, to);
}

/* In pages: what the end of a run that lies at this page is rounded to. */
static size_t grain_at(const PageMap *map, size_t page, Reach reach) {
    if (reach == EVERY_PAGE)
        return 1;
    /* Between large blocks, the highest holes are the last that first fit will want again. */
    bool is_kept_whole = (reach == WHOLE_HUGE_PAGES && map->shuns_huge_pages) ||
                         bitmap_test(map->advised, page / pages_per_huge_page());
    return (is_kept_whole ? HUGE_PAGE_SIZE : LONG_RUN) >> page_shift;
}

size_t release_idle_pages(PageMap *map, size_t wanted, Reach reach) {
    size_t lowest = page_ceiling(map, map->mapped.start);
    size_t highest = page_floor(map, map->mapped.end);
    size_t released = 0;
    size_t cursor = map->idle_to;
    while (released < wanted && cursor > map->idle_from) {
        cursor = bitmap_end(map->dirty, map->used, map->idle_from, cursor);
        if (cursor == map->idle_from)
            break;
        /* Take in the clean pages around, to join runs and to make whole stretches. */
        size_t enough =
            max_size(excess(cursor, ((wanted - released) >> page_shift) + 1), map->idle_from);
        size_t floor = max_size(round_down(enough, pages_per_huge_page()), lowest);
        size_t ceiling = min_size(round_up(cursor, pages_per_huge_page()), highest);
        size_t to = bitmap_find(map->used, cursor, ceiling, true);
        to = round_down(to, grain_at(map, to - 1, reach));
        cursor = bitmap_end(map->used, NULL, floor, cursor);
        size_t from = round_up(cursor, grain_at(map, cursor, reach));
        if (from < to && bitmap_find(map->dirty, from, to, true) < to)
            released += release_run(map, from, to);
    }
    if (reach == EVERY_PAGE) {
        map->idle_to = cursor > map->idle_from ? cursor : 0;
        map->idle_from = cursor > map->idle_from ? map->idle_from : SIZE_MAX;
    }
    return released;
}
