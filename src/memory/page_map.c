#include "memory/page_map.h"

#include <string.h>

#include "base/bitmap.h"
#include "memory/address_map.h"
#include "memory/huge_pages.h"
#include "memory/kernel.h"

#define PAGES_BEFORE_COLLAPSE 32

static size_t page_floor(const PageMap *map, const char *address) {
    return (size_t)(address - map->base) >> page_shift;
}

static size_t page_ceiling(const PageMap *map, const char *address) {
    return page_floor(map, address + page_size - 1);
}

static Span page_span(const PageMap *map, size_t from, size_t to) {
    return (Span){map->base + (from << page_shift), map->base + (to << page_shift)};
}

static size_t pages_per_stretch(void) {
    return HUGE_PAGE_SIZE >> page_shift;
}

static size_t page_bitmap_size(size_t capacity) {
    return bitmap_bytes((capacity + 2 * HUGE_PAGE_SIZE) >> page_shift);
}

static size_t stretch_bitmap_size(size_t capacity) {
    return bitmap_bytes(capacity / HUGE_PAGE_SIZE + 3);
}

size_t page_map_storage_size(size_t capacity) {
    return 2 * page_bitmap_size(capacity) + stretch_bitmap_size(capacity);
}

void page_map_init(PageMap *map, char *start, PageCounts *counts) {
    *map = (PageMap){.base = align_down(start, HUGE_PAGE_SIZE),
                     .mapped = {start, start},
                     .idle_from = SIZE_MAX,
                     .counts = counts};
}

void page_map_move(PageMap *map, void *storage, size_t capacity) {
    uint64_t *used = storage;
    uint64_t *dirty = used + page_bitmap_size(capacity) / sizeof *used;
    uint64_t *advised = dirty + page_bitmap_size(capacity) / sizeof *used;
    if (map->used) {
        size_t size = span_size(map->mapped);
        memcpy(used, map->used, page_bitmap_size(size));
        memcpy(dirty, map->dirty, page_bitmap_size(size));
        memcpy(advised, map->advised, stretch_bitmap_size(size));
    }
    map->used = used;
    map->dirty = dirty;
    map->advised = advised;
}

static void advise(PageMap *map, size_t stretch, bool wanted) {
    if (bitmap_test(map->advised, stretch) == wanted)
        return;
    char *start = map->base + stretch * HUGE_PAGE_SIZE;
    if (kernel_advise_huge((Span){start, start + HUGE_PAGE_SIZE}, wanted))
        map->advised[stretch / WORD_BITS] ^= bit_of(stretch);
}

static size_t mark_dirty(PageMap *map, size_t from, size_t to) {
    size_t boundary = clamp_size(map->ever_claimed_to, from, to);
    size_t again = bitmap_set(map->dirty, from, boundary);
    size_t fresh = again + bitmap_set(map->dirty, boundary, to);
    map->ever_claimed_to = max_size(map->ever_claimed_to, to);
    map->counts->refaulted += again << page_shift;
    map->counts->dirty += fresh << page_shift;
    return fresh;
}

static void note_idle(PageMap *map, size_t from, size_t to, size_t pages) {
    map->counts->idle += pages << page_shift;
    map->idle_from = min_size(map->idle_from, from);
    map->idle_to = max_size(map->idle_to, to);
}

/* Whether claims keep adding ordinary pages to this stretch. The few that are waited for cost about
 * as much as collapsing it does. */
static bool is_filling_up(PageMap *map, size_t stretch, size_t pages) {
    map->filling_pages = pages + (stretch == map->filling_stretch ? map->filling_pages : 0);
    map->filling_stretch = stretch;
    if (map->filling_pages < PAGES_BEFORE_COLLAPSE)
        return false;
    map->filling_pages = 0;
    return true;
}

/* Decides about one huge page, of which `span` is about to touch a clean part. */
static void choose_huge_page(PageMap *map, Span huge, Span span, Span block) {
    size_t from = page_floor(map, huge.start);
    size_t to = page_floor(map, huge.end);
    size_t stretch = from / pages_per_stretch();
    if (bitmap_find(map->dirty, from, to, true) == to) {
        advise(map, stretch,
               huge_page_is_wanted(huge, block, map->mapped.start, map->counts->dirty));
        return;
    }
    /* This one is in ordinary pages, because the heap was small or because part was released. */
    size_t end = min_size(page_ceiling(map, span.end), to);
    size_t pages =
        end - bitmap_find(map->dirty, max_size(page_floor(map, span.start), from), end, false);
    if (pages == 0 || bitmap_test(map->advised, stretch) || !is_filling_up(map, stretch, pages) ||
        !huge_page_is_wanted(huge, block, map->mapped.start, map->counts->dirty))
        return;
    advise(map, stretch, true);
    kernel_collapse(huge);
    /* Its holes are resident again. */
    to = clamp_size(map->ever_claimed_to, from, to);
    note_idle(map, from, to, mark_dirty(map, from, to));
}

void page_map_claim(PageMap *map, Span span, Span block) {
    size_t from = page_floor(map, span.start);
    size_t to = page_ceiling(map, span.end);
    size_t claimed = bitmap_set(map->used, from, to);
    if (claimed > 0 && bitmap_find(map->dirty, from, to, false) < to) {
        for (char *start = align_down(span.start, HUGE_PAGE_SIZE);
             huge_pages_enabled() && start < span.end; start += HUGE_PAGE_SIZE)
            if (start >= map->mapped.start && start + HUGE_PAGE_SIZE <= map->mapped.end)
                choose_huge_page(map, (Span){start, start + HUGE_PAGE_SIZE}, span, block);
        claimed -= mark_dirty(map, from, to);
    }
    map->counts->idle -= claimed << page_shift;
}

void page_map_vacate(PageMap *map, Span freed, Span hole) {
    size_t from = max_size(page_floor(map, freed.start), page_ceiling(map, hole.start));
    size_t to = min_size(page_ceiling(map, freed.end), page_floor(map, hole.end));
    if (from < to)
        note_idle(map, from, to, bitmap_clear(map->used, from, to));
}

static void extend(PageMap *map, char *end) {
    char *old_end = map->mapped.end;
    map->mapped.end = end;
    /* The rest of a page that the break had already entered may hold anything. */
    if (!is_aligned(old_end, page_size))
        page_map_claim(map, (Span){old_end, old_end + 1}, (Span){old_end, old_end + 1});
    /* Opting out first makes a system whose huge pages are `always` behave like the others. */
    Span added = {align_up(old_end, page_size), align_up(end, page_size)};
    if (span_size(map->mapped) >= HUGE_PAGE_SIZE && added.start < added.end)
        kernel_advise_huge(added, false);
}

static void cut(PageMap *map, char *end) {
    size_t from = end == map->mapped.start ? 0 : page_ceiling(map, end);
    size_t to = page_ceiling(map, map->mapped.end);
    size_t used = bitmap_clear(map->used, from, to);
    size_t dirty = bitmap_clear(map->dirty, from, to);
    map->counts->dirty -= dirty << page_shift;
    map->counts->idle -= (dirty - used) << page_shift;
    size_t stretch = from / pages_per_stretch();
    Span stump = {align_down(end, HUGE_PAGE_SIZE), align_up(end, page_size)};
    if (bitmap_test(map->advised, stretch) && stump.start < stump.end)
        kernel_advise_huge(stump, false);
    bitmap_clear(map->advised, stretch, to / pages_per_stretch() + 1);
    map->idle_to = min_size(map->idle_to, from);
    map->mapped.end = end;
}

void page_map_set_end(PageMap *map, char *end) {
    if (end > map->mapped.end)
        extend(map, end);
    else
        cut(map, end);
}

Span page_map_longest_clean(const PageMap *map, Span span) {
    size_t end = page_floor(map, span.end);
    Span longest = {span.end, span.end};
    for (size_t from = page_ceiling(map, span.start); from < end;) {
        from = bitmap_find(map->dirty, from, end, false);
        size_t to = bitmap_find(map->dirty, from, end, true);
        if ((to - from) << page_shift > span_size(longest))
            longest = page_span(map, from, to);
        from = to;
    }
    return longest;
}

char *page_map_dirty_end(const PageMap *map) {
    size_t to = bitmap_end(map->dirty, NULL, 0, page_ceiling(map, map->mapped.end));
    char *end = page_span(map, 0, to).end;
    return bitmap_test(map->advised, to / pages_per_stretch()) ? align_up(end, HUGE_PAGE_SIZE)
                                                               : end;
}

typedef struct Runs {
    size_t count;
    Span spans[MOST_SPANS_AT_ONCE];
} Runs;

/* Marks the run clean, and returns how many idle bytes it had. It is released by release_runs. */
static size_t add_run(PageMap *map, Runs *runs, size_t from, size_t to) {
    /* khugepaged would fill a partly released huge page up again. */
    if (from % pages_per_stretch() != 0)
        advise(map, from / pages_per_stretch(), false);
    if (to % pages_per_stretch() != 0)
        advise(map, to / pages_per_stretch(), false);
    runs->spans[runs->count++] = page_span(map, from, to);
    size_t bytes = bitmap_clear(map->dirty, from, to) << page_shift;
    map->counts->dirty -= bytes;
    map->counts->idle -= bytes;
    return bytes;
}

static void release_runs(PageMap *map, Runs *runs) {
    size_t done = kernel_release_many(runs->spans, runs->count);
    for (size_t i = 0; i < runs->count; i++) {
        if (i < done || kernel_release(runs->spans[i])) {
            address_map_release(runs->spans[i]);
            continue;
        }
        /* Locked pages stay. Count them as used, or every free would try them again. */
        size_t from = page_floor(map, runs->spans[i].start);
        size_t to = page_floor(map, runs->spans[i].end);
        bitmap_set(map->used, from, to);
        mark_dirty(map, from, to);
    }
    runs->count = 0;
}

size_t page_map_release(PageMap *map, size_t wanted, size_t grain) {
    size_t grain_pages = max_size(grain >> page_shift, 1);
    size_t lowest = page_ceiling(map, map->mapped.start);
    size_t highest = page_floor(map, map->mapped.end);
    size_t released = 0;
    size_t cursor = map->idle_to;
    Runs runs;
    runs.count = 0;
    while (released < wanted && cursor > map->idle_from) {
        cursor = bitmap_end(map->dirty, map->used, map->idle_from, cursor);
        if (cursor == map->idle_from)
            break;
        /* Take in the clean pages around: on a huge page they are resident too. */
        size_t enough =
            max_size(excess(cursor, ((wanted - released) >> page_shift) + 1), map->idle_from);
        size_t floor = max_size(round_down(enough, pages_per_stretch()), lowest);
        size_t ceiling = min_size(round_up(cursor, pages_per_stretch()), highest);
        size_t to = round_down(bitmap_find(map->used, cursor, ceiling, true), grain_pages);
        cursor = bitmap_end(map->used, NULL, floor, cursor);
        size_t from = round_up(cursor, grain_pages);
        if (from < to && bitmap_find(map->dirty, from, to, true) < to)
            released += add_run(map, &runs, from, to);
        if (runs.count == MOST_SPANS_AT_ONCE)
            release_runs(map, &runs);
    }
    release_runs(map, &runs);
    if (grain_pages == 1) {
        map->idle_to = cursor > map->idle_from ? cursor : 0;
        map->idle_from = cursor > map->idle_from ? map->idle_from : SIZE_MAX;
    }
    return released;
}
