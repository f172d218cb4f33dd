#include "slabs/view.h"

#include "slabs/owner.h"

static Owner *lock_slab_at(const char *start, Slab **slab) {
    Window *window = window_find(start);
    *slab = window ? slab_at(window, start) : NULL;
    Owner *owner = *slab ? owner_lock_of(*slab) : NULL;
    if (owner && (*slab)->start != start) {
        owner_unlock(owner);
        return NULL;
    }
    return owner;
}

bool view_slab(const char *start, SlabView *view) {
    Slab *slab;
    Owner *owner = lock_slab_at(start, &slab);
    if (!owner)
        return false;
    const Window *window = window_find(start);
    size_t first = word_index(start);
    *view = (SlabView){.span = slab_span(slab), .slot_size = slab->slot_size};
    EACH_WORD (grid, slab) {
        uint64_t freed = slab->has_remote ? LOAD(window->remote[grid.word]) : 0;
        view->starts[grid.word - first] = grid.starts;
        view->live[grid.word - first] = LOAD(window->live[grid.word]) & ~freed;
    }
    for (size_t word = 0; slab->survivors && first + word < slab_end_word(slab); word++) {
        view->survivor_starts[word] = window->recuts->survivor_starts[first + word];
        view->survivor_ends[word] = window->recuts->survivor_ends[first + word];
        view->starts[word] |= view->survivor_starts[word];
        view->live[word] |= view->survivor_starts[word];
    }
    owner_unlock(owner);
    return true;
}

int view_blocks(const SlabView *view, BlockVisitor visit, void *context) {
    char *origin = align_down(view->span.start, WORD_BITS * GRANULE);
    size_t end = COUNT_OF(view->starts) * WORD_BITS;
    int result = 0;
    for (size_t at = 0; result == 0 && (at = bitmap_find(view->starts, at, end, true)) < end;
         at++) {
        size_t size = view->slot_size;
        if (bitmap_test(view->survivor_starts, at))
            size = (bitmap_find(view->survivor_ends, at, end, true) + 1 - at) * GRANULE;
        char *start = origin + at * GRANULE;
        result = visit((Span){start, start + size}, bitmap_test(view->live, at), context);
    }
    return result;
}

static const char *find_breach(const Owner *owner, const Slab *slab) {
    const Window *window = window_find(slab->start);
    size_t live = 0;
    EACH_WORD (grid, slab) {
        uint64_t bits = LOAD(window->live[grid.word]);
        if (bits & ~grid.starts)
            return "a slab has a live block where no slot starts";
        live += count_bits(bits);
    }
    if (slab->taken > slab->slots || live > slab->taken)
        return "a slab's counts and its bitmap disagree";
    bool is_fast = owner->has_bins && !slab->has_remote && !slab->is_settled;
    if (LOAD(window->tags[frame_index(slab->start)]) !=
        (is_fast ? &owner->bins[slab->size_class] : NULL))
        return "a slab's tag and its state disagree";
    bool awaits_audit = slab->has_remote && !slab->is_audited;
    if (awaits_audit && LOAD(owner->bins[slab->size_class].floor) != RAISED_FLOOR)
        return "a free from another thread has not sent the owner to the slow path";
    return NULL;
}

Breach view_check(const char *start) {
    Slab *slab;
    Owner *owner = lock_slab_at(start, &slab);
    Breach breach = {owner ? find_breach(owner, slab) : NULL, start};
    if (owner)
        owner_unlock(owner);
    return breach;
}
