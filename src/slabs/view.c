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
    bool is_live = LOAD(slab->states[index]) == STATE_LIVE;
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
        if (LOAD(slab->states[i]) != STATE_COVERED)
            add_block(view, slab, i);
    EACH_EARLIER (earlier, slab)
        for (SlotRange rest = slab_slots(earlier); slab_find_taken(earlier, &rest); rest.first++)
            add_block(view, earlier, rest.first);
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
    return offset % slab_slot_size(slab) != 0 &&
           LOAD(slab->states[offset / slab_slot_size(slab)]) == STATE_LIVE;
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
    size_t available = 0;
    size_t survivors = 0;
    for (size_t i = 0; i < slab->slots; i++)
        available += LOAD(slab->states[i]) == STATE_AVAILABLE;
    EACH_EARLIER (earlier, slab) {
        size_t size = slab_slot_size(earlier);
        for (SlotRange rest = slab_slots(earlier); slab_find_taken(earlier, &rest); rest.first++) {
            SlotRange range = slab_slots_over(slab, rest.first * size, (rest.first + 1) * size);
            survivors++;
            for (; range.first < range.end; range.first++)
                if (LOAD(slab->states[range.first]) != STATE_COVERED)
                    return "a slot overlaps a block from before its slab was recut";
        }
    }
    if (available != slab->available || survivors != slab->survivors)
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
