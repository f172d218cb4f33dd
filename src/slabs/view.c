#include "slabs/view.h"

#include "slabs/arena.h"

static Arena *lock_slab_starting_at(const char *start, Slab **slab) {
    Arena *arena = arena_lock_slab(start, slab);
    if (arena && (!arena_has(arena, *slab) || (*slab)->run.span.start != start)) {
        arena_unlock(arena);
        return NULL;
    }
    return arena;
}

static void add_block(SlabView *view, const Slab *slab, size_t index) {
    size_t granules = slab_slot_size(slab) / GRANULE;
    size_t first = index * granules;
    size_t last = first + granules - 1;
    bool is_live = LOAD(slab->states[index]) & SLOT_LIVE;
    view->starts[first / WORD_BITS] |= bit_of(first);
    view->ends[last / WORD_BITS] |= bit_of(last);
    view->live[first / WORD_BITS] |= is_live ? bit_of(first) : 0;
    view->blocks++;
    view->live_blocks += is_live;
}

bool view_slab(const char *start, SlabView *view) {
    Slab *slab;
    Arena *arena = lock_slab_starting_at(start, &slab);
    if (!arena)
        return false;
    *view = (SlabView){.span = slab->run.span,
                       .slot_size = slab_slot_size(slab),
                       .has_survivors = slab->next != slab};
    for (size_t i = 0; i < slab->slots; i++)
        if (LOAD(slab->states[i]) != SLOT_COVERED)
            add_block(view, slab, i);
    EACH_EARLIER (earlier, slab)
        EACH_USED_SLOT (index, earlier)
            add_block(view, earlier, index);
    arena_unlock(arena);
    return true;
}

int view_blocks(const SlabView *view, BlockVisitor visit, void *context) {
    char *origin = view->span.start;
    size_t end = span_size(view->span) / GRANULE;
    int result = 0;
    for (size_t at = 0; result == 0 && (at = bitmap_find(view->starts, at, end, true)) < end;
         at++) {
        size_t last = bitmap_find(view->ends, at, end, true);
        result = visit((Span){origin + at * GRANULE, origin + (last + 1) * GRANULE},
                       bitmap_test(view->live, at), context);
    }
    return result;
}

static bool is_past_start_of_live(const Slab *slab, const char *p) {
    size_t offset = (size_t)(p - slab->run.span.start);
    size_t index = offset / slab_slot_size(slab);
    return offset % slab_slot_size(slab) != 0 && index < slab->slots &&
           LOAD(slab->states[index]) & SLOT_LIVE;
}

bool view_is_interior(const char *p) {
    Slab *slab;
    Arena *arena = arena_lock_slab(p, &slab);
    if (!arena)
        return false;
    bool is_interior = is_past_start_of_live(slab, p);
    EACH_EARLIER (earlier, slab)
        is_interior |= is_past_start_of_live(earlier, p);
    arena_unlock(arena);
    return is_interior;
}

static const char *find_breach(const Slab *slab) {
    EACH_EARLIER (earlier, slab) {
        size_t size = slab_slot_size(earlier);
        EACH_USED_SLOT (index, earlier)
            for (SlotRange under = slab_slots_over(slab, index * size, (index + 1) * size);
                 under.first < under.end; under.first++)
                if (LOAD(slab->states[under.first]) != SLOT_COVERED)
                    return "a slot overlaps a block from before its slab was recut";
    }
    size_t available = 0;
    size_t covered = 0;
    for (size_t line = 0; line < slab_lines(slab); line++) {
        available += count_bits(slab_line(slab, line, SLOT_FREE) & ~slab_leased(slab, line));
        covered += count_bits(slab_line(slab, line, SLOT_COVERED));
        if (slab->leases == 0 && slab_masks(slab)[line] != 0)
            return "a slot is in a lease that has ended";
    }
    if (available < slab->available ||
        covered != slab->covered + slab_lines(slab) * LINE - slab->slots)
        return "a slab's counts and its states disagree";
    return NULL;
}

Breach view_check(const char *start) {
    Slab *slab;
    Arena *arena = lock_slab_starting_at(start, &slab);
    Breach breach = {arena ? find_breach(slab) : NULL, start};
    if (arena)
        arena_unlock(arena);
    return breach;
}
