#include "slabs/sweep.h"

/* The arena's threads may be waiting for the lock. */
#define SLABS_AT_ONCE 32

typedef enum PageUse { USE_NONE, USE_CACHED, USE_LIVE } PageUse;

/* What is on the bytes from `from` up to `to` of the slab. */
static PageUse page_use(const Slab *slab, size_t from, size_t to) {
    PageUse use = USE_NONE;
    const Slab *each = slab;
    do {
        for (SlotRange rest = slab_slots_over(each, from, to); slab_find_taken(each, &rest);
             rest.first++) {
            if (LOAD(each->states[rest.first]) == STATE_LIVE)
                return USE_LIVE;
            use = USE_CACHED;
        }
    } while ((each = each->next) != slab);
    return use;
}

/* Returns whether every page that is left has something live. */
static bool vacate_empty_pages(Slab *slab) {
    Span span = slab->run.span;
    uint32_t empty = 0;
    bool is_all_live = true;
    char *page = align_down(span.start, page_size);
    for (uint32_t bit = 1; page < span.end; page += page_size, bit <<= 1) {
        if (slab->vacated & bit)
            continue;
        size_t from = excess((uintptr_t)page, (uintptr_t)span.start);
        size_t to = (size_t)(page + page_size - span.start);
        PageUse use = page_use(slab, from, to);
        is_all_live &= use != USE_CACHED;
        if (use == USE_NONE && page >= span.start && page + page_size <= span.end)
            empty |= bit;
    }
    if (empty)
        run_vacate(slab->run, empty);
    slab->vacated |= empty;
    return is_all_live;
}

static void sweep_slab(Arena *arena, Slab *slab) {
    if (slab_is_empty(slab) && arena_destroy(arena, slab))
        return;
    arena_begin_change(arena, slab);
    /* Announced first, so that no free slips by after its page was looked at. */
    slab->is_swept = true;
    slab_publish(slab);
    slab->is_swept = vacate_empty_pages(slab);
    if (!slab->is_swept)
        slab_publish(slab);
    arena_end_change(arena, slab);
    if (slab->queue != NOT_QUEUED)
        arena_set_queue(arena, slab, SLABS_PINNED);
}

bool sweep_arena(Arena *arena, size_t wanted) {
    if (!LOAD(arena->has_work_for_a_sweep))
        return false;
    arena_lock(arena);
    size_t goal = excess(arena->charge, wanted);
    size_t count = 0;
    do {
        Slab *slab = arena_oldest(arena, SLABS_EMPTY) ?: arena_oldest(arena, SLABS_UNSWEPT);
        if (!slab)
            break;
        sweep_slab(arena, slab);
    } while (++count < SLABS_AT_ONCE && arena->charge > goal);
    arena_unlock(arena);
    return count > 0;
}

void sweep_arena_fully(Arena *arena) {
    arena_lock(arena);
    for (SlabQueue queue = SLABS_PINNED; queue > NOT_QUEUED; queue--) {
        Slab *slab;
        for (size_t left = arena_queue(arena, queue)->count;
             left > 0 && (slab = arena_oldest(arena, queue)); left--) {
            sweep_slab(arena, slab);
            if (left % SLABS_AT_ONCE == 0) {
                arena_unlock(arena);
                arena_lock(arena);
            }
        }
    }
    arena_unlock(arena);
}
