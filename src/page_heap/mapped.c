#include "page_heap/mapped.h"

#include "memory/huge_pages.h"

/* No mapping is this large, and below it no sum with an alignment overflows. */
#define IMPOSSIBLE_SIZE (MAP_ROOTS * BRANCH_SPAN)

MappedTotals mapped_totals;

static void count(size_t old_size, size_t size) {
    raise_to(&mapped_totals.most_bytes, ATOMIC_ADD(mapped_totals.bytes, size - old_size));
    raise_to(&mapped_totals.most_blocks,
             ATOMIC_ADD(mapped_totals.blocks, (size_t)(size > 0) - (old_size > 0)));
    ledger_change(IN_USE, old_size, size);
}

static Frame frame_for(const void *start, size_t size, bool is_split) {
    Frame frame = {.mapped = {.is_split = is_split,
                              .offset = (uintptr_t)start % FRAME_SIZE / GRANULE,
                              .pages = size / SMALLEST_PAGE}};
    frame.kind = FRAME_MAPPED;
    return frame;
}

size_t mapped_size(const void *p) {
    Frame frame = frame_at(p);
    return frame_starts(frame, FRAME_MAPPED, p) ? frame.mapped.pages * SMALLEST_PAGE : 0;
}

/* Returns what the map said of the block, or an empty frame. Of two threads that try at once,
 * exactly one succeeds. */
static Frame take_out(const void *p) {
    Frame live = frame_at(p);
    bool is_taken = frame_starts(live, FRAME_MAPPED, p) && live.mapped.pages > 0 &&
                    __atomic_compare_exchange_n(&map_entry(p)->frame.word, &live.word,
                                                frame_for(p, 0, false).word, false,
                                                __ATOMIC_ACQ_REL, __ATOMIC_RELAXED);
    if (is_taken && live.mapped.is_split)
        huge_pages_count_runs(-1);
    return is_taken ? live : (Frame){0};
}

/* That makes three mappings of one. They can be joined again only if it was touched before. */
static bool advise_inside(Span block) {
    Span inside = huge_pages_inside(block);
    if (!inside.start)
        return false;
    *(volatile char *)block.start = 0;
    kernel_advise_huge(inside, true);
    huge_pages_count_runs(1);
    return true;
}

/* No other block may start in the same frame. */
static size_t mapping_size_for(size_t size) {
    return round_up(max_size(size, FRAME_SIZE), page_size);
}

void *mapped_allocate(const Request *request) {
    if (request->size > IMPOSSIBLE_SIZE || request->alignment > IMPOSSIBLE_SIZE)
        return NULL;
    size_t size = mapping_size_for(request->size);
    bool is_dense =
        huge_pages_enabled() && (request->is_dense || options.huge_pages == HUGE_PAGES_ALL);
    char *start =
        kernel_map_aligned(size, max_size(request->alignment, is_dense ? HUGE_PAGE_SIZE : 0));
    if (!start)
        return NULL;
    if (!map_cover(start, false)) {
        kernel_unmap(start, size);
        return NULL;
    }
    Span block = {start, start + size};
    bool is_split = false;
    if (is_dense || options.huge_pages == HUGE_PAGES_OFF)
        kernel_advise_huge(block, is_dense);
    else if (!request->zeroed && huge_pages_enabled())
        is_split = advise_inside(block);
    frame_set(start, frame_for(start, size, is_split));
    count(0, size);
    return start;
}

bool mapped_free(void *p) {
    size_t size = take_out(p).mapped.pages * SMALLEST_PAGE;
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
    Frame old = take_out(p);
    size_t old_size = old.mapped.pages * SMALLEST_PAGE;
    /* mremap takes one mapping. A block that grows has been filled, so all of it is advised. */
    if (old.mapped.is_split)
        kernel_advise_huge((Span){p, (char *)p + old_size}, size > old_size);
    char *moved = old_size > 0 ? kernel_remap(p, old_size, size) : NULL;
    map_cover_from_reserve(moved ? moved : p);
    if (moved) {
        frame_set(moved, frame_for(moved, size, false));
        count(old_size, size);
    } else if (old_size > 0) {
        frame_set(p, frame_for(p, old_size, false));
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
    return frame_at(p).word == frame_for(p, 0, false).word;
}
