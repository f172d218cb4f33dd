#include "slabs/supply.h"

#include "slabs/orphans.h"
#include "slabs/remote.h"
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
        if (!has_room(slab)) {
            owner_refile(owner, slab);
            slab = NULL;
        }
    }
    return slab ? slab : first_on(owner, size_class, SHELF_SPARSE);
}

static Slab *recut_spare_slab(Owner *owner, size_t size_class) {
    for (uint64_t donors = owner->crowded_classes; donors; donors &= donors - 1) {
        List *sparse = owner_shelf(owner, lowest_bit(donors), SHELF_SPARSE);
        for (size_t i = 0; i < RECUT_TRIES && sparse->count >= CROWDED_SHELF / 2; i++) {
            Slab *slab = shelved_slab(sparse->first);
            owner_remove(owner, slab);
            bool is_recut = survivors_recut(slab, size_class);
            owner_add(owner, slab);
            if (is_recut)
                return slab;
        }
        if (sparse->count < CROWDED_SHELF / 2)
            owner->crowded_classes &= ~bit_of(lowest_bit(donors));
    }
    return NULL;
}

Slab *supply_new(Owner *owner, Arena *arena, size_t size_class, const Request *request) {
    Slab *slab;
    while ((slab = orphans_adopt(owner, size_class)))
        if (has_room(slab))
            return slab;
    bool may_recut = owner->crowded_classes && class_size(size_class) <= LARGEST_RECUT;
    slab = slab_create(arena, size_class, request->alignment, !may_recut);
    if (!slab && may_recut) {
        slab = recut_spare_slab(owner, size_class);
        if (slab)
            return slab;
        slab = slab_create(arena, size_class, request->alignment, true);
    }
    if (slab) {
        owner_add(owner, slab);
        class_note_growth(size_class, request->size);
    }
    return slab;
}
