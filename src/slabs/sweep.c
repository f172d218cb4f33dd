#include "slabs/sweep.h"

/* The arena's threads may be waiting for the lock. */
#define SLABS_AT_ONCE 32

static SlotRange slots_on(const Slab *slab, const char *page) {
    char *start = slab->run.span.start;
    return slab_slots_over(slab, excess((uintptr_t)page, (uintptr_t)start),
                           (size_t)(page + page_size - start));
}

/* Those of the pages on which this record has no slot that is used. */
static uint32_t unused_among(const Slab *record, uint32_t pages) {
    uint64_t used[MOST_LINES];
    for (size_t line = 0; line < slab_lines(record); line++)
        used[line] = slab_used(record, line);
    char *first = align_down(record->run.span.start, page_size);
    for (uint32_t rest = pages; rest; rest &= rest - 1) {
        SlotRange on = slots_on(record, first + lowest_bit(rest) * page_size);
        if (bitmap_find(used, on.first, on.end, true) < on.end)
            pages &= ~(uint32_t)bit_of(lowest_bit(rest));
    }
    return pages;
}

static uint32_t whole_pages(Run run) {
    Span whole = {align_up(run.span.start, page_size), align_down(run.span.end, page_size)};
    return whole.start < whole.end ? run_pages_under(run, whole) : 0;
}

static void sweep_slab(Arena *arena, Slab *slab) {
    arena_review(arena, slab);
    if (slab->list == LIST_EMPTY) {
        arena->swings /= 2;
        arena_destroy(arena, slab);
        return;
    }
    /* Its pages could serve nobody else, and the thread will be back for them. */
    if (slab->leases > 0) {
        arena_file_as_swept(arena, slab);
        return;
    }
    /* First, so that no free slips by after its page was looked at. */
    slab_review_after(slab, 0);
    uint32_t empty = unused_among(slab, whole_pages(slab->run) & ~slab->vacated);
    EACH_EARLIER (earlier, slab) {
        slab_review_after(earlier, 0);
        empty = earlier->live > 0 ? unused_among(earlier, empty) : empty;
    }
    if (empty)
        run_vacate(slab->run, empty);
    slab->vacated |= empty;
    arena_file_as_swept(arena, slab);
}

bool sweep_arena(Arena *arena, size_t wanted) {
    if (!LOAD(arena->has_work_for_a_sweep))
        return false;
    arena_lock(arena);
    size_t goal = excess(arena->held, wanted);
    size_t count = 0;
    do {
        Slab *slab = arena_oldest(arena, SLABS_EMPTY) ?: arena_oldest(arena, SLABS_UNSWEPT);
        if (!slab)
            break;
        sweep_slab(arena, slab);
    } while (++count < SLABS_AT_ONCE && arena->held > goal);
    arena_unlock(arena);
    return count > 0;
}

void sweep_arena_fully(Arena *arena) {
    for (SlabQueue queue = SLABS_EMPTY; queue > NOT_QUEUED; queue--) {
        arena_lock(arena);
        Slab *slab;
        for (size_t left = arena_queue(arena, queue)->count;
             left > 0 && (slab = arena_oldest(arena, queue)); left--) {
            sweep_slab(arena, slab);
            if (left % SLABS_AT_ONCE == 0) {
                arena_unlock(arena);
                arena_lock(arena);
            }
        }
        arena_unlock(arena);
    }
    arena_lock(arena);
    ledger_post_exactly(&arena->account, IN_SLABS, arena->held - arena->used_bytes);
    arena_unlock(arena);
}
