#include "slabs/view.h"

#include <string.h>

#include "slabs/owner.h"
#include "slabs/survivors.h"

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
    EACH_WORD (grid, slab)
        view->live[grid.word - first] = LOAD(window->live[grid.word]) &
                                        ~(slab->has_remote ? LOAD(window->remote[grid.word]) : 0);
    if (slab->survivors) {
        survivors_block(slab, slab->slot_size, view->blocked);
        memcpy(view->survivor_starts, &window->survivor_starts[first],
               sizeof view->survivor_starts);
        memcpy(view->survivor_ends, &window->survivor_ends[first], sizeof view->survivor_ends);
    }
    owner_unlock(owner);
    return true;
}

int view_blocks(const SlabView *view, BlockVisitor visit, void *context) {
    char *origin = align_down(view->span.start, WORD_BITS * GRANULE);
    char *slot = view->span.start;
    size_t survivor = bitmap_find(view->survivor_starts, 0, FRAME_GRANULES, true);
    int result = 0;
    while (result == 0) {
        size_t granule = (size_t)(slot - origin) / GRANULE;
        bool has_slot = slot + view->slot_size <= view->span.end;
        if (survivor < FRAME_GRANULES && (!has_slot || survivor <= granule)) {
            size_t end = bitmap_find(view->survivor_ends, survivor, FRAME_GRANULES, true) + 1;
            result =
                visit((Span){origin + survivor * GRANULE, origin + end * GRANULE}, true, context);
            survivor = bitmap_find(view->survivor_starts, end, FRAME_GRANULES, true);
        } else if (!has_slot) {
            break;
        } else {
            if (granule >= FRAME_GRANULES || !bitmap_test(view->blocked, granule))
                result = visit((Span){slot, slot + view->slot_size},
                               bitmap_test(view->live, granule), context);
            slot += view->slot_size;
        }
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
