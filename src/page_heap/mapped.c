#include "page_heap/mapped.h"

#include "memory/huge_pages.h"

/* No mapping is this large, and below it no sum with an alignment overflows. */
#define IMPOSSIBLE_SIZE (MAP_ROOTS * BRANCH_SPAN)

/* A block that grows this far is being filled, and half a huge page at its end wastes little. */
#define SMALLEST_GROWN_IN_HUGE_PAGES (16 * MIB)

MappedTotals mapped_totals;

static void count(size_t old_size, size_t size) {
    raise_to(&mapped_totals.most_bytes, ATOMIC_ADD(mapped_totals.bytes, size - old_size));
    raise_to(&mapped_totals.most_blocks,
             ATOMIC_ADD(mapped_totals.blocks, (size_t)(size > 0) - (old_size > 0)));
    ledger_change(IN_USE, old_size, size);
}

static Frame frame_for(const void *start, size_t size) {
    Frame frame = {.mapped = {.offset = (uintptr_t)start % FRAME_SIZE / GRANULE,
                              .pages = size / SMALLEST_PAGE}};
    frame.kind = FRAME_MAPPED;
    return frame;
}

size_t mapped_size(const void *p) {
    Frame frame = frame_at(p);
    return frame_starts(frame, FRAME_MAPPED, p) ? frame.mapped.pages * SMALLEST_PAGE : 0;
}

/* Returns the block's size, or 0. Of two threads that try at once, exactly one succeeds. */
static size_t take_out(const void *p) {
    size_t size = mapped_size(p);
    Frame live = frame_for(p, size);
    bool is_taken = size > 0 && __atomic_compare_exchange_n(&map_entry(p)->frame.word, &live.word,
                                                            frame_for(p, 0).word, false,
                                                            __ATOMIC_ACQ_REL, __ATOMIC_RELAXED);
    return is_taken ? size : 0;
}

/* Advice on a part would split the mapping, and mremap takes only one. So all of it is advised, but
 * first the ends are read, which leaves them in ordinary pages. */
static void advise_inside(Span block) {
    Span inside = huge_pages_inside(block);
    if (!inside.start)
        return;
    const volatile char *ends[] = {block.start, inside.start - 1, inside.end, block.end - 1};
    for (size_t i = 0; i < COUNT_OF(ends); i++)
        (void)*ends[i];
    kernel_advise_huge(block, true);
}

/* No other block may start in the same frame. */
static size_t mapping_size_for(size_t size) {
    return round_up(max_size(size, FRAME_SIZE), page_size);
}

void *mapped_allocate(const Request *request) {
    if (request->size > IMPOSSIBLE_SIZE || request->alignment > IMPOSSIBLE_SIZE)
        return NULL;
    size_t size = mapping_size_for(request->size);
    bool is_dense = huge_pages_enabled() && options.huge_pages == HUGE_PAGES_ALL;
    char *start =
        kernel_map_aligned(size, max_size(request->alignment, is_dense ? HUGE_PAGE_SIZE : 0));
    if (!start)
        return NULL;
    if (!map_cover(start, false)) {
        kernel_unmap(start, size);
        return NULL;
    }
    Span block = {start, start + size};
    if (is_dense || options.huge_pages == HUGE_PAGES_OFF)
        kernel_advise_huge(block, is_dense);
    else if (!request->zeroed && huge_pages_enabled())
        advise_inside(block);
    frame_set(start, frame_for(start, size));
    count(0, size);
    return start;
}

bool mapped_free(void *p) {
    size_t size = take_out(p);
    if (size == 0)
        return false;
    /* Unmapping fails when it would split a mapping and the process has too many. */
    if (!kernel_unmap(p, size))
        kernel_release((Span){p, (char *)p + size});
    count(size, 0);
    raise_to(&mapped_totals.largest_freed, size);
    return true;
}

void *mapped_resize(void *p, size_t size) {
    if (size > IMPOSSIBLE_SIZE || !map_reserve())
        return NULL;
    size = mapping_size_for(size);
    /* Taken out first: once it has moved, its address may be another block's. */
    size_t old_size = take_out(p);
    if (size < old_size && options.huge_pages != HUGE_PAGES_OFF)
        kernel_split_huge((char *)p + size);
    char *moved = old_size > 0 ? kernel_remap(p, old_size, size) : NULL;
    if (moved && old_size < SMALLEST_GROWN_IN_HUGE_PAGES && size >= SMALLEST_GROWN_IN_HUGE_PAGES &&
        huge_pages_enabled())
        kernel_advise_huge((Span){moved, moved + size}, true);
    map_cover_from_reserve(moved ? moved : p);
    if (moved) {
        frame_set(moved, frame_for(moved, size));
        count(old_size, size);
    } else if (old_size > 0) {
        frame_set(p, frame_for(p, old_size));
    }
    return moved;
}

Span mapped_from(const void *address) {
    for (char *at = (char *)address;
         LOAD(mapped_totals.blocks) > 0 && (at = map_next(at, FRAME_MAPPED)); at += FRAME_SIZE) {
        char *start = at + frame_at(at).mapped.offset * GRANULE;
        size_t size = mapped_size(start);
        if (size > 0 && start >= (char *)address)
            return (Span){start, start + size};
    }
    return (Span){NULL, NULL};
}

bool mapped_was_freed(const void *p) {
    return frame_at(p).word == frame_for(p, 0).word;
}
