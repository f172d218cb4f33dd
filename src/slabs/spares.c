#include "slabs/spares.h"

#include "page_heap/records.h"

/* The slabs of a class are mostly of one length. */
#define MOST_TRIES 4

static Slab *unlink_at(Arena *arena, Slab **place) {
    Slab *slab = *place;
    *place = slab->next;
    arena->spare_bytes -= record_size(slab);
    return slab;
}

Slab *spares_take(Arena *arena, Run run, size_t size_class) {
    size_t size = slab_record_size(run, size_class);
    Slab **place = &arena->classes[size_class].spares;
    for (size_t tries = 1; *place && record_size(*place) < size && tries < MOST_TRIES; tries++)
        place = &(*place)->next;
    bool has_spare = *place && record_size(*place) >= size;
    Slab *slab = has_spare ? unlink_at(arena, place) : record_allocate(arena->number, size);
    if (slab)
        slab_format(slab, run, size_class);
    return slab;
}

void spares_add(Arena *arena, Slab *slab) {
    slab->next = arena->classes[slab->size_class].spares;
    arena->classes[slab->size_class].spares = slab;
    arena->spare_bytes += record_size(slab);
}

Slab *spares_detach(size_t most) {
    Slab *all = NULL;
    EACH_ARENA (arena) {
        if (most == 0 || LOAD(arena->account.posted[IN_SPARES]) == 0)
            continue;
        arena_lock(arena);
        for (ClassSlabs *slabs = arena->classes; slabs < arena->classes + SLOT_CLASSES; slabs++) {
            for (; most > 0 && slabs->spares; most--) {
                Slab *slab = unlink_at(arena, &slabs->spares);
                slab->next = all;
                all = slab;
            }
        }
        arena_unlock(arena);
    }
    return all;
}

void spares_free(Slab *detached) {
    for (Slab *next; detached; detached = next) {
        next = detached->next;
        record_free(detached);
    }
}
