#include "slabs/supply.h"

#include "arenas/ahead.h"
#include "slabs/flush.h"
#include "slabs/orphans.h"
#include "slabs/remote.h"
#include "slabs/stacks.h"
#include "slabs/survivors.h"

#define RECUT_TRIES 4

static Slab *first_on(Owner *owner, size_t size_class, Shelf shelf) {
    return shelved_slab(owner_shelf(owner, size_class, shelf)->first);
}

static bool has_room(const Slab *slab) {
    return slab->taken < slab->slots;
}

Slab *supply_own(Owner *owner, size_t size_class) {
    Slab *slab = first_on(owner, size_class, SHELF_PARTIAL);
    /* The newest with remote frees is left alone: another thread is probably still working through
     * it, and the two would fight over its bitmaps. */
    while (!slab && owner_shelf(owner, size_class, SHELF_REMOTE)->count > 1) {
        slab = first_on(owner, size_class, SHELF_REMOTE);
        remote_collect(owner, slab);
        if (slab->taken == 0)
            remote_note_emptied(owner, slab);
        /* A large one may lack the alignment that is wanted now. */
        if (!has_room(slab) || slab_is_large(slab)) {
            owner_note_free(owner, slab);
            slab = NULL;
        }
    }
    return slab ? slab : first_on(owner, size_class, SHELF_SPARSE);
}

static size_t next_donor(const Owner *owner, size_t from) {
    return bitmap_find(owner->crowded, from, CLASS_COUNT, true);
}

static Slab *recut_spare_slab(Owner *owner, size_t size_class) {
    for (size_t donor = 0; (donor = next_donor(owner, donor + 1)) < CLASS_COUNT;) {
        List *sparse = owner_shelf(owner, donor, SHELF_SPARSE);
        for (size_t i = 0; i < RECUT_TRIES && sparse->count >= CROWDED_SHELF / 2; i++) {
            Slab *slab = shelved_slab(sparse->first);
            owner_remove(owner, slab);
            bool is_recut = survivors_recut(slab, size_class);
            owner_add(owner, slab);
            if (is_recut)
                return slab;
        }
        if (sparse->count < CROWDED_SHELF / 2)
            bitmap_clear(owner->crowded, donor, donor + 1);
    }
    return NULL;
}

/* Before the arena grows: slots that may be all that keeps sparse slabs, and deep bins that have
 * stood still since it last grew. A busy one would only fetch its slots again, on other pages. */
static void flush_hoards(Owner *owner) {
    for (size_t size_class = 1; size_class < CLASS_COUNT; size_class++) {
        const Bin *bin = &owner->bins[size_class];
        size_t size = bin->top ? LOAD(bin->slot_size) : 0;
        if (size == 0 || size > LARGEST_SLOT)
            continue;
        ClassState *state = &owner->classes[size_class];
        size_t held = (size_t)(bin->top - state->base);
        if (bitmap_test(owner->crowded, size_class) ||
            (held > stacks_usual_depth(size) && held == state->held_at_growth))
            flush_all(owner, size_class);
        state->held_at_growth = (uint16_t)held;
    }
}

Slab *supply_new(Owner *owner, Arena *arena, size_t size_class, const Request *request) {
    Slab *slab;
    while ((slab = orphans_adopt(owner, size_class)))
        if (slab_is_large(slab))
            owner_note_free(owner, slab);
        else if (has_room(slab))
            return slab;
    slab = slab_create(arena, size_class, request, false);
    if (!slab && request->size <= LARGEST_SLOT && ahead_allows_chunk(request->size)) {
        flush_hoards(owner);
        slab = slab_create(arena, size_class, request, false);
        Slab *recut = slab ? NULL : recut_spare_slab(owner, size_class);
        if (recut)
            return recut;
        slab = slab ? slab : slab_create(arena, size_class, request, true);
    }
    if (slab) {
        owner_add(owner, slab);
        class_note_growth(size_class, request->size);
    }
    return slab;
}
