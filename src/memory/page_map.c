#include "memory/page_map.h"

#include <string.h>

#include "memory/huge_pages.h"
#include "memory/ledger.h"

size_t page_map_storage_size(size_t capacity) {
    return (capacity / HUGE_PAGE_SIZE + 3) * sizeof(HugePage);
}

void page_map_init(PageMap *map, char *start, char *used_up_to, PageCounts *counts) {
    *map = (PageMap){.base = align_down(start, HUGE_PAGE_SIZE),
                     .mapped = {start, start},
                     .fresh_from = start,
                     .used_up_to = used_up_to,
                     .counts = counts};
}

void page_map_move(PageMap *map, void *storage) {
    if (map->count > 0)
        memcpy(storage, map->huge_pages, map->count * sizeof(HugePage));
    map->huge_pages = storage;
}

static ALWAYS_INLINE void count_change(PageMap *map, HugePage *huge, size_t count, PageState before,
                                       PageState after) {
    huge->counts[before] -= count;
    huge->counts[after] += count;
    map->counts->bytes[before] -= count << page_shift;
    map->counts->bytes[after] += count << page_shift;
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
    count_change(map, huge, count, before, after);
    return count;
}

static Queue queue_for(const HugePage *huge) {
    if (huge->counts[PAGE_IDLE] == 0)
        return huge->counts[PAGE_LAZY] > 0 ? QUEUE_LAZY : QUEUES;
    return huge->is_unsplit && huge->counts[PAGE_USED] > 0 ? QUEUE_IN_HUGE_PAGE : QUEUE_LOOSE;
}

static void dequeue(PageMap *map, const HugePage *huge) {
    Ends its = huge->neighbours;
    Ends *ends = &map->queues[huge->queue];
    *(its.older ? &map->huge_pages[its.older - 1].neighbours.newer : &ends->older) = its.newer;
    *(its.newer ? &map->huge_pages[its.newer - 1].neighbours.older : &ends->newer) = its.older;
}

static void enqueue(PageMap *map, HugePage *huge) {
    uint32_t number = (uint32_t)(huge - map->huge_pages) + 1;
    Ends *ends = &map->queues[huge->queue];
    huge->neighbours = (Ends){.older = ends->newer};
    *(ends->newer ? &map->huge_pages[ends->newer - 1].neighbours.newer : &ends->older) = number;
    ends->newer = number;
}

/* After any change to its pages. */
static void refile(PageMap *map, HugePage *huge) {
    Queue queue = queue_for(huge);
    uint16_t counted = queue == QUEUE_IN_HUGE_PAGE ? huge->counts[PAGE_IDLE] : 0;
    map->counts->idle_in_huge_pages += ((size_t)counted - huge->counted_in_huge_page) << page_shift;
    huge->counted_in_huge_page = counted;
    huge->last_used = LOAD(ledger.now);
    if (queue == huge->queue && huge->neighbours.newer == 0)
        return;
    if (huge->queue != QUEUES)
        dequeue(map, huge);
    huge->queue = (uint8_t)queue;
    if (queue != QUEUES)
        enqueue(map, huge);
}

static void move_pages(PageMap *map, HugePage *huge, const PageBits pages, PageState before,
                       PageState after) {
    for (size_t word = 0; word < COUNT_OF(huge->pages[0]) && huge->counts[before] > 0; word++) {
        uint64_t bits = huge->pages[before][word] & pages[word];
        size_t count = bits ? count_bits(bits) : 0;
        huge->pages[before][word] ^= bits;
        huge->pages[after][word] |= bits;
        count_change(map, huge, count, before, after);
    }
}

void page_map_set(PageMap *map, HugePage *huge, const PageBits pages, PageState state) {
    for (PageState before = 0; before < PAGE_STATES; before++)
        if (before != state)
            move_pages(map, huge, pages, before, state);
    refile(map, huge);
}

void page_map_settle(PageMap *map, HugePage *huge, const PageBits pages, PageState state) {
    if (state != PAGE_RESERVED)
        move_pages(map, huge, pages, PAGE_RESERVED, state);
    refile(map, huge);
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

void page_map_make_dirty(PageMap *map, HugePage *huge, size_t from, size_t to) {
    Span span = page_span(map, huge, from, to);
    size_t grown = change(map, huge, from, to, PAGE_CLEAN, PAGE_IDLE) << page_shift;
    map->counts->regrown += excess(grown, excess((uintptr_t)span.end, (uintptr_t)map->used_up_to));
    map->most_dirty = max_size(map->most_dirty, dirty_bytes(map->counts));
    map->fresh_from = span.end > map->fresh_from ? span.end : map->fresh_from;
    map->used_up_to = span.end > map->used_up_to ? span.end : map->used_up_to;
}

/* For the first claim in a huge page. Returns whether what is there has to go, to make way for one.
 */
static NOINLINE bool choose_page_size(PageMap *map, Part part, Span dense) {
    HugePage *huge = part.huge;
    Span whole = huge_span(map, huge);
    if (dense.start >= whole.end || dense.end <= whole.start) {
        huge_pages_withdraw(map, huge);
        return false;
    }
    bool takes_all = part.to - part.from == pages_per_huge_page() && dense.start <= whole.start &&
                     dense.end >= whole.end;
    bool is_clean = huge->counts[PAGE_CLEAN] == pages_per_huge_page();
    if (!(is_clean || (takes_all && huge->counts[PAGE_CLEAN] > 0)) || !huge_pages_advise(map, huge))
        return false;
    bool is_fresh = whole.start >= map->fresh_from;
    page_map_make_dirty(map, huge, 0, pages_per_huge_page());
    return takes_all && !is_fresh;
}

static NOINLINE void claim_others(PageMap *map, Part part) {
    HugePage *huge = part.huge;
    /* One write takes all of a huge page back from the kernel. */
    if (huge->is_unsplit)
        change(map, huge, 0, pages_per_huge_page(), PAGE_LAZY, PAGE_IDLE);
    if (bitmap_find(huge->pages[PAGE_CLEAN], part.from, part.to, true) < part.to)
        page_map_make_dirty(map, huge, part.from, part.to);
    for (PageState state = PAGE_IDLE; state < PAGE_CLEAN; state++)
        change(map, huge, part.from, part.to, state, PAGE_USED);
}

Span page_map_claim(PageMap *map, Span span, Span dense) {
    Span in_the_way = {NULL, NULL};
    EACH_PART (part, map, span.start, align_up(span.end, page_size)) {
        HugePage *huge = part.huge;
        if (huge->counts[PAGE_USED] == 0 && choose_page_size(map, part, dense))
            in_the_way =
                (Span){in_the_way.start ?: huge_span(map, huge).start, huge_span(map, huge).end};
        size_t claimed = change(map, huge, part.from, part.to, PAGE_IDLE, PAGE_USED);
        if (UNLIKELY(claimed < part.to - part.from &&
                     huge->counts[PAGE_USED] + huge->counts[PAGE_IDLE] < pages_per_huge_page()))
            claim_others(map, part);
        refile(map, huge);
    }
    return in_the_way;
}

void page_map_vacate(PageMap *map, Span freed, Span hole) {
    char *start = (char *)max_size((uintptr_t)align_down(freed.start, page_size),
                                   (uintptr_t)align_up(hole.start, page_size));
    char *end = (char *)min_size((uintptr_t)align_up(freed.end, page_size),
                                 (uintptr_t)align_down(hole.end, page_size));
    if (start >= end)
        return;
    EACH_PART (part, map, start, end) {
        change(map, part.huge, part.from, part.to, PAGE_USED, PAGE_IDLE);
        refile(map, part.huge);
    }
}

static void extend(PageMap *map, char *end) {
    char *old_end = map->mapped.end;
    map->mapped.end = end;
    for (HugePage *huge = map->huge_pages + map->count; huge <= huge_page_at(map, end - 1);
         huge++, map->count++) {
        *huge = (HugePage){.counts[PAGE_CLEAN] = (uint16_t)pages_per_huge_page(), .queue = QUEUES};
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
            change(map, part.huge, part.from, part.to, state, PAGE_CLEAN);
        part.huge->is_unsplit = false;
        refile(map, part.huge);
        huge_pages_forget(map, part.huge);
    }
    map->count = round_up((size_t)(start - map->base), HUGE_PAGE_SIZE) / HUGE_PAGE_SIZE;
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

bool page_map_finds_reserved(const PageMap *map, Span span) {
    EACH_PART (part, map, span.start, align_up(span.end, page_size))
        if (bitmap_find(part.huge->pages[PAGE_RESERVED], part.from, part.to, true) < part.to)
            return true;
    return false;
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
