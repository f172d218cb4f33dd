#include "slabs/supply.h"

#include "slabs/recut.h"
#include "slabs/spares.h"

/* A slot up to this size is taken to be touched on most of its pages. Buffers of 8 KiB and more
 * often are not. */
#define LARGEST_DENSE_SLOT (5 * KIB)

/* Long slabs take fewer locks, and short ones waste less. So a new one is at most this long, and no
 * longer than one part in so many of what its class has. */
#define USUAL_FRAMES 4
#define NEW_SLAB_SHARE 2

/* An arena keeps so many available bytes of a class for itself, or two that are both busy would
 * take slabs from each other. */
#define KEPT_AVAILABLE (64 * KIB)

/* Of frames that were chosen for another class: one part in so many. */
#define TOLERATED_WASTE 4

#define MOST_TRIES 16

/* The fuller first, so that the others can empty. */
Slab *supply_own(const Arena *arena, size_t size_class) {
    return arena_first(arena, size_class, LIST_DENSE)
               ?: arena_first(arena, size_class, LIST_SPARSE);
}

static size_t frames_for(const Arena *arena, size_t size_class) {
    size_t least = class_frames(size_class);
    size_t wanted = min_size(arena->classes[size_class].frames / NEW_SLAB_SHARE, USUAL_FRAMES);
    return max_size(wanted - wanted % least, least);
}

static Slab *create_on(Run run, Arena *arena, size_t size_class) {
    Slab *slab = run.chunk ? spares_take(arena, run, size_class) : NULL;
    if (run.chunk && !slab)
        run_give(run);
    return slab;
}

/* A shorter run than the class would choose is better than new memory. */
static Run run_from_chunks(Arena *arena, size_t size_class, bool may_grow) {
    size_t size = class_size(size_class);
    size_t frames = frames_for(arena, size_class);
    bool is_dense = size <= LARGEST_DENSE_SLOT;
    arena_unlock(arena);
    Run run = may_grow ? run_take(frames, is_dense)
                       : run_take_resident(size / FRAME_SIZE + 1, frames, is_dense);
    arena_lock(arena);
    return run;
}

/* An empty slab of another class spares the lock that all threads need. */
static Run resident_run(Arena *arena, size_t size_class) {
    Link *link = arena_queue(arena, SLABS_EMPTY)->first;
    for (size_t tries = 0; link && tries < MOST_TRIES; link = link->next, tries++) {
        Slab *slab = CONTAINER_OF(link, Slab, queued);
        uint32_t waste = (uint32_t)slab_bytes(slab) % (uint32_t)class_size(size_class);
        if (!slab->vacated && waste <= slab_bytes(slab) / TOLERATED_WASTE)
            return arena_dissolve(arena, slab);
    }
    return run_from_chunks(arena, size_class, false);
}

static bool has_plenty(const Arena *arena, size_t size_class) {
    return LOAD(arena->classes[size_class].available) * class_size(size_class) > KEPT_AVAILABLE;
}

static Slab *take_from(Arena *arena, Arena *other, size_t size_class) {
    Slab *slab = arena_first(other, size_class, LIST_SPARSE) ?: supply_own(other, size_class);
    if (slab) {
        arena_remove(other, slab);
        arena_add(arena, slab);
    }
    return slab;
}

static size_t next_donor(const Arena *arena, size_t from) {
    return bitmap_find(arena->donors, from, SLOT_CLASSES, true);
}

static bool has_donor(const Arena *arena, size_t size_class) {
    (void)size_class;
    return next_donor(arena, 0) < SLOT_CLASSES;
}

/* A slab that will not do goes to the back of its list. */
static Slab *recut_from(Arena *arena, Arena *other, size_t size_class) {
    size_t donor = 0;
    for (size_t tries = 0; tries < MOST_TRIES; tries++) {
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

/* Tries the arenas that `may_have` picks without their locks. */
static Slab *from_others(Arena *arena, size_t size_class, bool (*may_have)(const Arena *, size_t),
                         Slab *(*take)(Arena *, Arena *, size_t)) {
    Slab *slab = NULL;
    EACH_ARENA (other) {
        if (other != arena && may_have(other, size_class)) {
            arena_lock_second(arena, other);
            slab = take(arena, other, size_class);
            arena_unlock(other);
        }
        if (slab)
            break;
    }
    return slab;
}

Slab *supply_new(Arena *arena, size_t size_class, size_t size) {
    Slab *slab = create_on(resident_run(arena, size_class), arena, size_class);
    if (!slab) {
        Slab *used = from_others(arena, size_class, has_plenty, take_from)
                         ?: recut_from(arena, arena, size_class)
                                ?: from_others(arena, size_class, has_donor, recut_from);
        if (used)
            return used;
        slab = create_on(run_from_chunks(arena, size_class, true), arena, size_class);
    }
    if (slab) {
        arena_add(arena, slab);
        class_note_growth(size_class, size);
    }
    return slab;
}
