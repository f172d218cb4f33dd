#include "core/reserving.h"

#include "core/growth.h"
#include "memory/huge_pages.h"

typedef struct Reservation {
    const Heap *heap;
    size_t others; /* bytes that other threads had reserved there; only while the lock is held */
    size_t bytes;
    unsigned freezes;
} Reservation;

static THREAD_LOCAL Reservation own;

static size_t reserved_bytes(const Heap *heap) {
    return heap->counts.pages.bytes[PAGE_RESERVED];
}

/* In a child of fork, the threads that reserved them are gone. */
static void cancel_inherited(Heap *heap) {
    uint32_t era = lock_current_era();
    if (heap->reserving_era != era)
        EACH_REGION (region, heap)
            for (size_t i = 0; i < region->pages.count && reserved_bytes(heap) > 0; i++)
                page_map_set(&region->pages, &region->pages.huge_pages[i],
                             region->pages.huge_pages[i].pages[PAGE_RESERVED], PAGE_IDLE);
    heap->reserving_era = era;
}

/* Before the pages are marked, since a signal may come at any moment. */
static Reservation begin(const Heap *heap) {
    Reservation outer = own;
    own = (Reservation){heap, reserved_bytes(heap), SIZE_MAX, heap->freezes};
    COMPILER_FENCE();
    return outer;
}

/* To a signal handler, the thread is still inside libmm. */
static void step_out(Heap *heap) {
    own.bytes = reserved_bytes(heap) - own.others;
    locks_held++;
    heap_unlock(heap);
}

/* False if a handler has forked meanwhile, and this child has had to give the pages up. */
static bool step_in(Heap *heap) {
    if (locks_held == 1)
        locks_yield_to_fork();
    heap_lock(heap);
    locks_held--;
    if (heap->has_waiters)
        event_signal(&heap->pages_settled);
    heap->has_waiters = false;
    return heap->freezes == own.freezes;
}

static void end(Reservation outer) {
    COMPILER_FENCE();
    own = outer;
}

bool heap_await_pages(Heap *heap) {
    if (own.heap == heap && reserved_bytes(heap) <= own.bytes)
        return false;
    cancel_inherited(heap);
    if (reserved_bytes(heap) > 0) {
        uint32_t seen = event_count(&heap->pages_settled);
        heap->has_waiters = true;
        heap_unlock(heap);
        event_wait(&heap->pages_settled, seen, 0);
        heap_lock(heap);
    }
    return true;
}

void heap_await_all_pages(Heap *heap) {
    while (reserved_bytes(heap) > 0 && heap_await_pages(heap)) {
    }
}

bool heap_release_oldest(Heap *heap, Queue queue, size_t before, PageState wanted,
                         Release *release) {
    cancel_inherited(heap);
    Region *oldest = NULL;
    EACH_REGION (region, heap) {
        const HugePage *huge = page_map_oldest(&region->pages, queue);
        if (huge && huge->last_used < before) {
            oldest = region;
            before = huge->last_used;
        }
    }
    if (!oldest)
        return false;
    Reservation outer = begin(heap);
    release_reserve(release, &oldest->pages, page_map_oldest(&oldest->pages, queue), wanted);
    step_out(heap);
    release_carry_out(release);
    if (step_in(heap))
        release_settle(release, &oldest->pages);
    end(outer);
    return true;
}

/* Threads that grow the heap at once each take the next huge page that no other has reserved. */
static HugePage *first_unreserved(Heap *heap, Hole hole, char *start) {
    PageMap *pages = &hole.region->pages;
    for (;; start += HUGE_PAGE_SIZE) {
        Span span = {start, start + HUGE_PAGE_SIZE};
        if (span.end > block_end(hole.block) &&
            (hole.block != hole.region->last || !growth_extend(heap, hole.region, span.end, span)))
            return NULL;
        if (huge_page_at(pages, start)->counts[PAGE_RESERVED] == 0)
            return huge_page_at(pages, start);
    }
}

/* False if there was nothing to fault in. */
static bool fault_in(Heap *heap, PageMap *pages, HugePage *huge) {
    if (!huge || huge->counts[PAGE_USED] > 0 || huge->counts[PAGE_CLEAN] == 0 ||
        !huge_pages_advise(pages, huge))
        return false;
    Span span = huge_span(pages, huge);
    bool is_fresh = span.start >= pages->fresh_from;
    PageBits all = {0};
    bitmap_set(all, 0, pages_per_huge_page());
    page_map_make_dirty(pages, huge, 0, pages_per_huge_page());
    Reservation outer = begin(heap);
    page_map_set(pages, huge, all, PAGE_RESERVED);
    step_out(heap);
    /* A huge page can replace only pages that are all gone. */
    if (!is_fresh)
        kernel_release(span);
    *(volatile char *)span.start = 0;
    if (step_in(heap))
        page_map_settle(pages, huge_page_at(pages, span.start), all, PAGE_IDLE);
    end(outer);
    return true;
}

/* Another thread may take the page meanwhile, so this goes on until the first fit is resident. */
bool heap_fault_in(Heap *heap, const Request *request) {
    for (bool has_helped = false;; has_helped = true) {
        cancel_inherited(heap);
        Hole hole = placement_find(heap, request);
        if (!hole.block)
            hole = growth_make_room(heap, request);
        if (!hole.block || !region_links(hole.region, hole.block))
            return hole.block != NULL;
        PageMap *pages = &hole.region->pages;
        char *start = block_payload(hole.block) + alignment_gap(hole.block, request->alignment);
        bool is_reserved =
            page_map_is_reserved(pages, (Span){start - HEADER_SIZE, start + HUGE_PAGE_SIZE});
        HugePage *huge = is_reserved && has_helped ? NULL : first_unreserved(heap, hole, start);
        if (!fault_in(heap, pages, huge) && !(is_reserved && heap_await_pages(heap)))
            return true;
    }
}

/* The lowest page from there on to ask about, or NULL. */
static char *next_to_split(const Heap *heap, const char *from) {
    EACH_REGION (region, heap) {
        const PageMap *pages = &region->pages;
        for (size_t i = excess((uintptr_t)from, (uintptr_t)pages->base) / HUGE_PAGE_SIZE;
             i < pages->count; i++)
            if (pages->huge_pages[i].may_be_unsplit && pages->huge_pages[i].counts[PAGE_USED] > 0)
                return page_map_first_used(pages, &pages->huge_pages[i]);
    }
    return NULL;
}

/* Nothing is reserved, since a split does no harm to whatever lies there by then. */
void heap_split_again(Heap *heap) {
    for (char *page = NULL; locks_have_seen_a_fork() && (page = next_to_split(heap, page));) {
        heap_unlock(heap);
        kernel_split_huge(page);
        heap_lock(heap);
        page = align_up(page + 1, HUGE_PAGE_SIZE);
    }
}
