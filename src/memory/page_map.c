#include "memory/page_map.h"

#include <string.h>

#include "memory/huge_pages.h"
#include "memory/ledger.h"

size_t page_map_storage_size(size_t capacity) {
    return (capacity / HUGE_PAGE_SIZE + 3) * sizeof(HugePage);
}

void page_map_init(PageMap *map, char *start, PageCounts *counts) {
    *map = (PageMap){.base = align_down(start, HUGE_PAGE_SIZE),
                     .mapped = {start, start},
                     .fresh_from = start,
                     .counts = counts};
}

void page_map_move(PageMap *map, void *storage) {
    if (map->count > 0)
        memcpy(storage, map->huge_pages, map->count * sizeof(HugePage));
    map->huge_pages = storage;
}

static ALWAYS_INLINE size_t change(PageMap *map, HugePage *huge, size_t from, size_t to,
                                   PageState before, PageState after) {
    size_t count = huge->counts[before];
    if (count == 0)
        return 0;
    if (to - from == count && count == pages_per_huge_page()) {
        memcpy(huge->pages[after], huge->pages[before], sizeof huge->pages[after]);
        memset(huge->pages[before], 0, sizeof huge->pages[before]);
    } else {
        count = bitmap_move(huge->pages[before], huge->pages[after], from, to);
    }
    huge->counts[before] -= count;
    huge->counts[after] += count;
    map->counts->bytes[before] -= count << page_shift;
    map->counts->bytes[after] += count << page_shift;
    return count;
}

size_t page_map_change(PageMap *map, HugePage *huge, size_t from, size_t to, PageState before,
                       PageState after) {
    return change(map, huge, from, to, before, after);
}

/* The part of some whole pages that lies in one huge page. */
typedef struct Part {
    HugePage *huge;
    size_t from;
    size_t to;
    size_t end; /* of all the pages, counted from this huge page's first */
} Part;

static ALWAYS_INLINE Part first_part(const PageMap *map, const char *start, const char *end) {
    size_t pages = (size_t)(end - align_down(start, HUGE_PAGE_SIZE)) >> page_shift;
    return (Part){huge_page_at(map, start), page_in_huge_page(start),
                  min_size(pages, pages_per_huge_page()), pages};
}

static ALWAYS_INLINE Part next_part(Part part) {
    size_t end = part.end - part.to;
    return (Part){part.huge + 1, 0, min_size(end, pages_per_huge_page()), end};
}

#define EACH_PART(part, map, start, end)                                                           \
    for (Part part = first_part(map, start, end); (part).from < (part).to; (part) = next_part(part))

static void note_free_pages(PageMap *map, const HugePage *huge) {
    size_t index = (size_t)(huge - map->huge_pages);
    map->free_from = map->free_from < map->free_to ? min_size(map->free_from, index) : index;
    map->free_to = max_size(map->free_to, index + 1);
}

static void make_dirty(PageMap *map, HugePage *huge, size_t from, size_t to, Span dense) {
    Span whole = page_span(map, huge, 0, pages_per_huge_page());
    /* A huge page can replace only pages that are all gone. */
    if (huge->counts[PAGE_USED] == 0 && huge->counts[PAGE_CLEAN] < pages_per_huge_page() &&
        dense.start <= whole.start && dense.end + page_size >= whole.end && kernel_release(whole))
        for (PageState state = PAGE_IDLE; state <= PAGE_LAZY; state++)
            page_map_change(map, huge, 0, pages_per_huge_page(), state, PAGE_CLEAN);
    /* A huge page is resident as a whole. */
    if (huge->counts[PAGE_CLEAN] == pages_per_huge_page() && huge_pages_choose(map, huge, dense)) {
        from = 0;
        to = pages_per_huge_page();
        note_free_pages(map, huge);
    }
    map->counts->grown += page_map_change(map, huge, from, to, PAGE_CLEAN, PAGE_IDLE) << page_shift;
    map->most_dirty = max_size(map->most_dirty, dirty_bytes(map->counts));
    char *end = page_span(map, huge, from, to).end;
    map->fresh_from = end > map->fresh_from ? end : map->fresh_from;
}

static NOINLINE size_t claim_others(PageMap *map, HugePage *huge, size_t from, size_t to,
                                    Span dense) {
    size_t claimed = page_map_change(map, huge, from, to, PAGE_LAZY, PAGE_USED);
    if (bitmap_find(huge->pages[PAGE_CLEAN], from, to, true) == to)
        return claimed;
    make_dirty(map, huge, from, to, dense);
    return claimed + page_map_change(map, huge, from, to, PAGE_IDLE, PAGE_USED);
}

void page_map_claim(PageMap *map, Span span, Span dense) {
    EACH_PART (part, map, span.start, align_up(span.end, page_size)) {
        HugePage *huge = part.huge;
        size_t claimed = change(map, huge, part.from, part.to, PAGE_IDLE, PAGE_USED);
        if (UNLIKELY(claimed < part.to - part.from &&
                     huge->counts[PAGE_LAZY] + huge->counts[PAGE_CLEAN] > 0))
            claimed += claim_others(map, huge, part.from, part.to, dense);
        if (claimed > 0)
            huge->last_claimed = LOAD(ledger.round);
    }
}

void page_map_vacate(PageMap *map, Span freed, Span hole) {
    char *start = (char *)max_size((uintptr_t)align_down(freed.start, page_size),
                                   (uintptr_t)align_up(hole.start, page_size));
    char *end = (char *)min_size((uintptr_t)align_up(freed.end, page_size),
                                 (uintptr_t)align_down(hole.end, page_size));
    if (start >= end)
        return;
    EACH_PART (part, map, start, end)
        change(map, part.huge, part.from, part.to, PAGE_USED, PAGE_IDLE);
    note_free_pages(map, huge_page_at(map, start));
    note_free_pages(map, huge_page_at(map, end - 1));
}

static void extend(PageMap *map, char *end) {
    char *old_end = map->mapped.end;
    map->mapped.end = end;
    for (HugePage *huge = map->huge_pages + map->count; huge <= huge_page_at(map, end - 1);
         huge++, map->count++) {
        *huge = (HugePage){.counts[PAGE_CLEAN] = (uint16_t)pages_per_huge_page()};
        bitmap_set(huge->pages[PAGE_CLEAN], 0, pages_per_huge_page());
    }
    huge_pages_note_growth(map, old_end);
    /* The rest of a page that the break had already entered may hold anything. */
    if (!is_aligned(old_end, page_size))
        page_map_claim(map, (Span){old_end, old_end + 1}, (Span){0});
}

static void cut(PageMap *map, char *end) {
    char *start = end == map->mapped.start ? map->base : align_up(end, page_size);
    EACH_PART (part, map, start, map->base + map->count * HUGE_PAGE_SIZE) {
        for (PageState state = 0; state < PAGE_CLEAN; state++)
            page_map_change(map, part.huge, part.from, part.to, state, PAGE_CLEAN);
        huge_pages_forget(map, part.huge);
    }
    map->count = round_up((size_t)(start - map->base), HUGE_PAGE_SIZE) / HUGE_PAGE_SIZE;
    map->free_to = min_size(map->free_to, map->count);
    map->fresh_from = start < map->fresh_from ? start : map->fresh_from;
    map->mapped.end = end;
}

void page_map_set_end(PageMap *map, char *end) {
    if (end > map->mapped.end)
        extend(map, end);
    else
        cut(map, end);
}

/* The first of these whole pages that is clean, or that is not; or else their end. */
static char *find_page(const PageMap *map, char *start, char *end, bool is_clean) {
    EACH_PART (part, map, start, end) {
        if (part.huge->counts[PAGE_CLEAN] == (is_clean ? 0 : pages_per_huge_page()))
            continue;
        size_t found = bitmap_find(part.huge->pages[PAGE_CLEAN], part.from, part.to, is_clean);
        if (found < part.to)
            return page_span(map, part.huge, found, found).start;
    }
    return end;
}

bool page_map_is_dirty(const PageMap *map, Span span) {
    char *end = align_up(span.end, page_size);
    return find_page(map, align_down(span.start, page_size), end, true) == end;
}

CleanPages page_map_longest_clean(const PageMap *map, Span span) {
    char *end = align_down(span.end, page_size);
    CleanPages longest = {{span.end, span.end}, {span.end, span.end}};
    for (char *from = align_up(span.start, page_size), *to; from < end; from = to) {
        from = find_page(map, from, end, true);
        to = find_page(map, from, end, false);
        char *middle =
            (char *)clamp_size((uintptr_t)map->fresh_from, (uintptr_t)from, (uintptr_t)to);
        if (to - from > longest.fresh.end - longest.released.start)
            longest = (CleanPages){{from, middle}, {middle, to}};
    }
    return longest;
}

char *page_map_dirty_end(const PageMap *map) {
    for (const HugePage *huge = map->huge_pages + map->count; huge-- > map->huge_pages;) {
        size_t end = huge->counts[PAGE_CLEAN] < pages_per_huge_page() ? pages_per_huge_page() : 0;
        while (end > 0 && bitmap_test(huge->pages[PAGE_CLEAN], end - 1))
            end--;
        if (end > 0)
            return page_span(map, huge, 0, end).end;
    }
    return map->base;
}
