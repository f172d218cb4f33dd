/* The state of each page of one region. The caller serialises access. */
#pragma once

#include "base/bitmap.h"
#include "memory/address_map.h"
#include "memory/kernel.h"

typedef enum PageState {
    PAGE_USED,     /* it holds a header or part of a used block */
    PAGE_IDLE,     /* it is free, but may be resident and hold old bytes */
    PAGE_LAZY,     /* the same, but the kernel may take it at any time */
    PAGE_RESERVED, /* it is free, and the kernel is at work on it: see core/reserving.h */
    PAGE_CLEAN,    /* it is free, and has been released or never used. The others are *dirty* */
    PAGE_STATES
} PageState;

/* In bytes, summed over all the maps of a heap. */
typedef struct PageCounts {
    size_t bytes[PAGE_STATES]; /* the clean are not counted */
    size_t idle_in_huge_pages; /* that are partly used */
    size_t regrown;            /* released and used again, since the ledger was last told */
} PageCounts;

static inline size_t dirty_bytes(const PageCounts *counts) {
    return counts->bytes[PAGE_USED] + counts->bytes[PAGE_IDLE] + counts->bytes[PAGE_LAZY] +
           counts->bytes[PAGE_RESERVED];
}

/* Each huge page that has something to release waits in one of these, the longest unused first. */
typedef enum Queue {
    QUEUE_LOOSE,        /* it has idle pages, which can go without a split */
    QUEUE_IN_HUGE_PAGE, /* it has idle pages, and is a huge page that is partly used */
    QUEUE_LAZY,         /* it has only lazy ones */
    QUEUES
} Queue;

/* Huge pages by their number plus 1, since their records move. */
typedef struct Ends {
    uint32_t older;
    uint32_t newer;
} Ends;

typedef uint64_t PageBits[HUGE_PAGE_SIZE / SMALLEST_PAGE / WORD_BITS];

/* The pages that one huge page would replace, whether or not one does. */
typedef struct HugePage {
    uint16_t counts[PAGE_STATES];
    uint16_t counted_in_huge_page; /* its part of `idle_in_huge_pages`, in pages */
    uint8_t queue;                 /* QUEUES for none */
    bool is_advised;               /* libmm has asked for a huge page */
    bool is_unsplit;               /* it may be one now */
    bool may_be_unsplit;           /* a split was asked for, and may have been refused */
    Ends neighbours;               /* in its queue */
    size_t last_used;              /* in the ledger's time */
    PageBits pages[PAGE_STATES];
} HugePage;

typedef struct PageMap {
    char *base; /* of the first huge page */
    Span mapped;
    HugePage *huge_pages;
    size_t count;
    Ends queues[QUEUES];
    char *fresh_from;  /* no page from here on has been used since it was mapped */
    char *used_up_to;  /* nor from here on, in any earlier mapping */
    size_t most_dirty; /* of the whole heap, as this map grew */
    PageCounts *counts;
} PageMap;

static inline size_t pages_per_huge_page(void) {
    return HUGE_PAGE_SIZE >> page_shift;
}

/* The pages from `from` up to `to` of a huge page. */
static inline Span page_span(const PageMap *map, const HugePage *huge, size_t from, size_t to) {
    char *start = map->base + (size_t)(huge - map->huge_pages) * HUGE_PAGE_SIZE;
    return (Span){start + (from << page_shift), start + (to << page_shift)};
}

static inline Span huge_span(const PageMap *map, const HugePage *huge) {
    return page_span(map, huge, 0, pages_per_huge_page());
}

/* It has one. */
static inline char *page_map_first_used(const PageMap *map, const HugePage *huge) {
    size_t first = bitmap_find(huge->pages[PAGE_USED], 0, pages_per_huge_page(), true);
    return page_span(map, huge, first, first).start;
}

/* NULL if the queue is empty. */
static inline HugePage *page_map_oldest(const PageMap *map, Queue queue) {
    return map->queues[queue].older ? &map->huge_pages[map->queues[queue].older - 1] : NULL;
}

static inline HugePage *huge_page_at(const PageMap *map, const char *address) {
    return &map->huge_pages[(size_t)(address - map->base) / HUGE_PAGE_SIZE];
}

static inline size_t page_in_huge_page(const char *address) {
    return (uintptr_t)address % HUGE_PAGE_SIZE >> page_shift;
}

/* The zeroed storage that a map needs in order to cover this many bytes. */
size_t page_map_storage_size(size_t capacity);

void page_map_init(PageMap *map, char *start, char *used_up_to, PageCounts *counts);

/* Moves the map, if it has any storage yet, into larger storage. */
void page_map_move(PageMap *map, void *storage);

/* Follows the end of the memory as it goes up or down. */
void page_map_set_end(PageMap *map, char *end);

/* Gives these pages another state. The second leaves out those that are no longer reserved. */
void page_map_set(PageMap *map, HugePage *huge, const PageBits pages, PageState state);
void page_map_settle(PageMap *map, HugePage *huge, const PageBits pages, PageState state);

/* Counts the clean ones among these pages as idle, since they are about to be touched. */
void page_map_make_dirty(PageMap *map, HugePage *huge, size_t from, size_t to);

/* Marks the pages under `span` used. Call it before they are touched. `dense` is memory that
 * deserves huge pages, and may be empty. Returns the part of the span, if any, that has to be
 * released first if it is to get them. */
Span page_map_claim(PageMap *map, Span span, Span dense);

/* Then a claim would change nothing. */
static inline bool page_map_is_in_used_page(const PageMap *map, Span span) {
    return ((uintptr_t)span.start ^ (uintptr_t)(span.end - 1)) < page_size &&
           bitmap_test(huge_page_at(map, span.start)->pages[PAGE_USED],
                       page_in_huge_page(span.start));
}

/* Marks idle the pages that `freed` touches and that lie wholly in `hole`. */
void page_map_vacate(PageMap *map, Span freed, Span hole);

/* Whether no page under the span is clean. */
bool page_map_is_dirty(const PageMap *map, Span span);

bool page_map_finds_reserved(const PageMap *map, Span span);

static inline bool page_map_is_reserved(const PageMap *map, Span span) {
    return UNLIKELY(map->counts->bytes[PAGE_RESERVED] > 0) && page_map_finds_reserved(map, span);
}

/* Two parts of a span, the second right after the first. */
typedef struct CleanPages {
    Span released;
    Span fresh; /* only these are known to be zero */
} CleanPages;

/* The longest run of clean pages in the span. */
CleanPages page_map_longest_clean(const PageMap *map, Span span);

/* Where the last dirty page ends. */
char *page_map_dirty_end(const PageMap *map);
