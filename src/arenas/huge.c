#include "arenas/huge.h"

#include "memory/huge_pages.h"

/* No mapping is this large, and below it no sum with an alignment overflows. */
#define IMPOSSIBLE_SIZE (SIZE_MAX / 4)

HugeTotals huge_totals;

static void count(size_t old_size, size_t size) {
    raise_to(&huge_totals.most_bytes, ATOMIC_ADD(huge_totals.bytes, size - old_size));
    raise_to(&huge_totals.most_blocks,
             ATOMIC_ADD(huge_totals.blocks, (size_t)(size > 0) - (old_size > 0)));
    ledger_change(IN_USE, old_size, size);
    ledger_change(DIRTY, old_size, size);
}

static bool enter(char *start, size_t size) {
    Site *site = site_ensure(start);
    if (site) {
        STORE(site->huge_start, start);
        STORE_RELEASE(site->huge_size, size);
    }
    return site != NULL;
}

/* Returns the block's size, or 0. Of two threads that try at once, exactly one succeeds. */
static size_t take_out(const void *p) {
    return huge_size(p) ? __atomic_exchange_n(&site_find(p)->huge_size, 0, __ATOMIC_ACQ_REL) : 0;
}

void *huge_allocate(const Request *request) {
    if (request->size > IMPOSSIBLE_SIZE || request->alignment > IMPOSSIBLE_SIZE)
        return NULL;
    /* No other can start in the same stretch. */
    size_t size = round_up(max_size(request->size, STRETCH_SIZE), page_size);
    bool on_huge_pages = options.huge_pages == HUGE_PAGES_ALL && huge_pages_enabled();
    char *start =
        kernel_map_aligned(size, max_size(request->alignment, on_huge_pages ? STRETCH_SIZE : 0));
    if (!start)
        return NULL;
    if (options.huge_pages != HUGE_PAGES_ON)
        kernel_advise_huge((Span){start, start + size}, on_huge_pages);
    if (!enter(start, size)) {
        kernel_unmap(start, size);
        return NULL;
    }
    count(0, size);
    return start;
}

size_t huge_size(const void *p) {
    const Site *site = is_aligned(p, SMALLEST_PAGE) ? site_find(p) : NULL;
    size_t size = site ? LOAD_ACQUIRE(site->huge_size) : 0;
    return size > 0 && LOAD(site->huge_start) == p ? size : 0;
}

bool huge_free(void *p) {
    size_t size = take_out(p);
    if (size == 0)
        return false;
    /* Unmapping fails when it would split a mapping and the process has too many. */
    if (!kernel_unmap(p, size))
        kernel_release((Span){p, (char *)p + size});
    count(size, 0);
    raise_to(&huge_totals.largest_freed, size);
    return true;
}

void *huge_resize(void *p, size_t size) {
    /* Taken out first: once it has moved, its address may be another block's. */
    size_t old_size = size <= IMPOSSIBLE_SIZE && site_reserve() ? take_out(p) : 0;
    if (old_size == 0)
        return NULL;
    size = round_up(size, page_size);
    char *moved = kernel_remap(p, old_size, size);
    enter(moved ? moved : p, moved ? size : old_size);
    if (moved)
        count(old_size, size);
    return moved;
}

Span huge_from(const void *address) {
    Span lowest = {NULL, NULL};
    for (const Site *site = site_newest(); site; site = site->older) {
        size_t size = LOAD_ACQUIRE(site->huge_size);
        char *start = LOAD(site->huge_start);
        if (size > 0 && start + size > (char *)address && (!lowest.start || start < lowest.start))
            lowest = (Span){start, start + size};
    }
    return lowest;
}

bool huge_was_freed(const void *p) {
    const Site *site = site_find(p);
    return site && LOAD(site->huge_start) == p && LOAD(site->huge_size) == 0;
}
