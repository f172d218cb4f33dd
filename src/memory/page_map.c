#include "memory/page_map.h"

#include <string.h>

#include "memory/huge_pages.h"

static size_t page_words(size_t capacity) {
    return bitmap_bytes((capacity + 2 * HUGE_PAGE_SIZE) >> page_shift) / sizeof(uint64_t);
}

static size_t huge_page_words(size_t capacity) {
    return bitmap_bytes(capacity / HUGE_PAGE_SIZE + 3) / sizeof(uint64_t);
}

size_t page_map_storage_size(size_t capacity) {
    return 2 * (page_words(capacity) + huge_page_words(capacity)) * sizeof(uint64_t);
}

void page_map_init(PageMap *map, char *start, PageCounts *counts, bool shuns_huge_pages) {
    *map = (PageMap){.base = align_down(start, HUGE_PAGE_SIZE),
                     .mapped = {start, start},
                     .idle_from = SIZE_MAX,
                     .shuns_huge_pages = shuns_huge_pages,
                     .counts = counts};
}

void page_map_move(PageMap *map, void *storage, size_t capacity) {
    uint64_t **bitmaps[] = {&map->used, &map->dirty, &map->advised, &map->unsplit};
    uint64_t *next = storage;
    for (size_t i = 0; i < COUNT_OF(bitmaps); i++) {
        size_t (*words)(size_t) = i < 2 ? page_words : huge_page_words;
        if (*bitmaps[i])
            memcpy(next, *bitmaps[i], words(span_size(map->mapped)) * sizeof *next);
        *bitmaps[i] = next;
        next += words(capacity);
    }
}

/* The pages that this makes dirty become idle. */
static void mark_dirty(PageMap *map, size_t from, size_t to) {
    size_t boundary = clamp_size(map->ever_used_to, from, to);
    size_t again = bitmap_set(map->dirty, from, boundary);
    size_t pages = again + bitmap_set(map->dirty, boundary, to);
    map->ever_used_to = max_size(map->ever_used_to, to);
    map->fresh_from = max_size(map->fresh_from, to);
    again = min_size(again, map->released);
    map->released -= again;
    map->counts->refaulted += again << page_shift;
    map->counts->dirty += pages << page_shift;
    map->counts->idle += pages << page_shift;
}

static void note_idle(PageMap *map, size_t from, size_t to) {
    map->idle_from = min_size(map->idle_from, from);
    map->idle_to = max_size(map->idle_to, to);
}

static NOINLINE void claim_clean(PageMap *map, size_t from, size_t to, Span dense) {
    size_t step = pages_per_huge_page();
    for (size_t first = round_down(from, step); first < to; first += step) {
        /* A huge page is resident as a whole. */
        if (bitmap_find(map->dirty, first, first + step, true) == first + step &&
            huge_pages_choose(map, first / step, dense)) {
            mark_dirty(map, first, first + step);
            note_idle(map, first, first + step);
        }
    }
    mark_dirty(map, from, to);
}

bool page_map_claim(PageMap *map, Span span, Span dense) {
    size_t from = page_floor(map, span.start);
    size_t to = page_ceiling(map, span.end);
    size_t claimed = bitmap_set(map->used, from, to);
    bool any_clean = claimed > 0 && bitmap_find(map->dirty, from, to, false) < to;
    if (any_clean)
        claim_clean(map, from, to, dense);
    map->counts->idle -= claimed << page_shift;
    return any_clean;
}

void page_map_vacate(PageMap *map, Span freed, Span hole) {
    size_t from = max_size(page_floor(map, freed.start), page_ceiling(map, hole.start));
    size_t to = min_size(page_ceiling(map, freed.end), page_floor(map, hole.end));
    if (from < to) {
        map->counts->idle += bitmap_clear(map->used, from, to) << page_shift;
        note_idle(map, from, to);
    }
}

static void extend(PageMap *map, char *end) {
    char *old_end = map->mapped.end;
    map->mapped.end = end;
    huge_pages_note_growth(map, old_end);
    /* The rest of a page that the break had already entered may hold anything. */
    if (!is_aligned(old_end, page_size))
        page_map_claim(map, (Span){old_end, old_end + 1}, (Span){0});
}

static void cut(PageMap *map, char *end) {
    size_t from = end == map->mapped.start ? 0 : page_ceiling(map, end);
    size_t to = page_ceiling(map, map->mapped.end);
    size_t used = bitmap_clear(map->used, from, to);
    size_t dirty = bitmap_clear(map->dirty, from, to);
    map->counts->dirty -= dirty << page_shift;
    map->counts->idle -= (dirty - used) << page_shift;
    bitmap_clear(map->advised, from / pages_per_huge_page(), to / pages_per_huge_page() + 1);
    map->released += dirty;
    map->idle_to = min_size(map->idle_to, from);
    map->fresh_from = min_size(map->fresh_from, from);
    map->mapped.end = end;
}

void page_map_set_end(PageMap *map, char *end) {
    if (end > map->mapped.end)
        extend(map, end);
    else
        cut(map, end);
}

CleanPages page_map_longest_clean(const PageMap *map, Span span) {
    size_t end = page_floor(map, span.end);
    CleanPages longest = {{span.end, span.end}, {span.end, span.end}};
    for (size_t from = page_ceiling(map, span.start), most = 0; from < end;) {
        from = bitmap_find(map->dirty, from, end, false);
        size_t to = bitmap_find(map->dirty, from, end, true);
        size_t middle = clamp_size(map->fresh_from, from, to);
        if (to - from > most)
            longest = (CleanPages){page_span(map, from, middle), page_span(map, middle, to)};
        most = max_size(most, to - from);
        from = to;
    }
    return longest;
}

bool page_map_is_dirty(const PageMap *map, Span span) {
    size_t end = page_ceiling(map, span.end);
    return bitmap_find(map->dirty, page_floor(map, span.start), end, false) == end;
}

char *page_map_dirty_end(const PageMap *map) {
    return page_span(map, 0, bitmap_end(map->dirty, NULL, 0, page_ceiling(map, map->mapped.end)))
        .end;
}
