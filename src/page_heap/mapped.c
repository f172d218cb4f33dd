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
    ledger_change(USED_BLOCKS, old_size, size);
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

/* The part of a new or resized block that gets huge pages. One that grows is being filled, and
 * has to stay one mapping: in a child of fork, parts never merge again. */
static Span dense_part(Span block, bool is_zeroed, bool has_grown) {
    if (!huge_pages_enabled())
        return (Span){0};
    if (options.huge_pages == HUGE_PAGES_ALL || has_grown)
        return block;
    return is_zeroed ? (Span){0} : huge_pages_inside(block);
}

static bool advise(Span block, Span dense, bool is_new) {
    if (is_new && (dense.start || options.huge_pages == HUGE_PAGES_OFF))
        kernel_advise_huge(block, false);
    /* Advice on a part splits the mapping. The parts can merge again only after a write. */
    if (is_new && dense.start > block.start)
        *(volatile char *)block.start = 0;
    return dense.start && huge_pages_advise_in_mapping(dense);
}

static void put_in(char *start, size_t size, bool is_advised) {
    STORE(map_entry(start)->is_advised, is_advised);
    frame_set(start, frame_for(start, size));
}

/* Of a block that has just been taken out. Returns whether it had any. */
static bool forget_advice(const void *p) {
    bool is_advised = LOAD(map_entry(p)->is_advised);
    if (is_advised)
        huge_pages_forget_mapping();
    return is_advised;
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
    put_in(start, size, advise(block, dense_part(block, request->zeroed, false), true));
    count(0, size);
    return start;
}

bool mapped_free(void *p) {
    size_t size = take_out(p);
    if (size == 0)
        return false;
    forget_advice(p);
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
    bool was_advised = old_size > 0 && forget_advice(p);
    /* mremap takes only one mapping. */
    if (was_advised)
        kernel_advise_huge((Span){p, (char *)p + old_size}, false);
    if (size < old_size && options.huge_pages != HUGE_PAGES_OFF)
        kernel_split_huge((char *)p + size);
    char *moved = old_size > 0 ? kernel_remap(p, old_size, size) : NULL;
    map_cover_from_reserve(moved ? moved : p);
    Span block = moved ? (Span){moved, moved + size} : (Span){p, (char *)p + old_size};
    bool has_grown = span_size(block) > old_size && size >= SMALLEST_GROWN_IN_HUGE_PAGES;
    Span dense = was_advised || has_grown ? dense_part(block, false, has_grown) : (Span){0};
    if (old_size > 0)
        put_in(block.start, span_size(block), advise(block, dense, false));
    if (moved)
        count(old_size, size);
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
