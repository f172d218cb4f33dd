#include "slabs/supply.h"

#include "slabs/recut.h"

/* A slot up to this size is taken to be touched on most of its pages. Buffers of 8 KiB and more
 * often are not. */
#define LARGEST_DENSE_SLOT (5 * KIB)

/* An arena keeps so many available bytes of a class for itself, or two that are both busy would
 * take slabs from each other. */
#define KEPT_AVAILABLE (64 * KIB)

#define RECUT_TRIES 16

/* The fuller first, so that the others can empty. */
Slab *supply_own(const Arena *arena, size_t size_class) {
    return arena_first(arena, size_class, LIST_DENSE)
               ?: arena_first(arena, size_class, LIST_SPARSE);
}

static Slab *create(size_t size_class, size_t frames, bool may_grow) {
    Run run = run_take(frames, class_size(size_class) <= LARGEST_DENSE_SLOT, may_grow);
    Slab *slab = run.chunk ? slab_create(run, size_class) : NULL;
    if (run.chunk && !slab)
        run_give(run);
    return slab;
}

/* A shorter run than the class would choose is better than new memory. */
static Slab *create_on_resident_frames(size_t size_class) {
    Slab *slab = NULL;
    for (size_t frames = class_frames(size_class);
         !slab && frames * FRAME_SIZE > class_size(size_class); frames--)
        slab = create(size_class, frames, false);
    return slab;
}

static bool has_plenty(const Arena *arena, size_t size_class) {
    return LOAD(arena->classes[size_class].available) * class_size(size_class) > KEPT_AVAILABLE;
}

static size_t next_donor(const Arena *arena, size_t from) {
    return bitmap_find(arena->donors, from, SLOT_CLASSES, true);
}

static Slab *take_from_another(Arena *arena, size_t size_class) {
    Slab *slab = NULL;
    EACH_ARENA (other) {
        if (slab || other == arena || !has_plenty(other, size_class) || lock_is_held(&other->lock))
            continue;
        arena_lock_second(arena, other);
        slab = arena_first(other, size_class, LIST_SPARSE) ?: supply_own(other, size_class);
        if (slab) {
            arena_remove(other, slab);
            arena_add(arena, slab);
        }
        arena_unlock(other);
    }
    return slab;
}

/* Both arenas are locked. A slab that will not do goes to the back of its list. */
static Slab *recut_from(Arena *arena, Arena *other, size_t size_class) {
    size_t donor = 0;
    for (size_t tries = 0; tries < RECUT_TRIES; tries++) {
        donor = next_donor(other, donor + 1);
        if (donor == SLOT_CLASSES && (donor = next_donor(other, 0)) == SLOT_CLASSES)
            break;
        Slab *old = arena_first(other, donor, LIST_SPARSE);
        if (slab_bytes(old) < 2 * class_size(size_class))
            continue;
        arena_remove(other, old);
        Slab *slab = donor == size_class ? old : recut(old, size_class);
        arena_add(slab ? arena : other, slab ? slab : old);
        if (slab)
            return slab;
    }
    return NULL;
}

static Slab *recut_any(Arena *arena, size_t size_class) {
    Slab *slab = recut_from(arena, arena, size_class);
    EACH_ARENA (other) {
        if (!slab && other != arena && next_donor(other, 0) < SLOT_CLASSES) {
            arena_lock_second(arena, other);
            slab = recut_from(arena, other, size_class);
            arena_unlock(other);
        }
    }
    return slab;
}

Slab *supply_new(Arena *arena, size_t size_class, size_t size) {
    Slab *slab = create_on_resident_frames(size_class);
    if (!slab) {
        Slab *used = take_from_another(arena, size_class) ?: recut_any(arena, size_class);
        if (used)
            return used;
        slab = create(size_class, class_frames(size_class), true);
    }
    if (slab) {
        arena_add(arena, slab);
        class_note_growth(size_class, size);
    }
    return slab;
}
