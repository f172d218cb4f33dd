#include "slabs/slots.h"

#include <string.h>

#include "slabs/recut.h"
#include "slabs/supply.h"

size_t slots_fetch(Arena *arena, size_t size_class, size_t size, Slot *slots, size_t wanted,
                   uint8_t mark) {
    size_t missing = wanted;
    arena_lock(arena);
    while (missing > 0) {
        Slab *slab = supply_own(arena, size_class);
        /* Half of them will do, rather than a new slab. */
        if (!slab && (2 * missing <= wanted || !(slab = supply_new(arena, size_class, size))))
            break;
        arena_begin_change(arena, slab);
        missing -= slab_take(slab, slots + missing, missing, mark);
        arena_end_change(arena, slab);
    }
    arena_unlock(arena);
    if (missing > 0)
        memmove(slots, slots + missing, (wanted - missing) * sizeof *slots);
    return wanted - missing;
}

/* A class keeps its last slab of one frame, which threads that come and go would make each time. */
static bool is_worth_keeping(const Arena *arena, const Slab *slab) {
    return slab_bytes(slab) <= FRAME_SIZE &&
           arena->classes[slab->size_class].available == slab->available;
}

static NOINLINE void put_and_refile(Arena *arena, Slab *slab, Slab *holder, uint8_t *state) {
    if (UNLIKELY(!arena_has(arena, slab))) {
        STORE(*state, STATE_OUTBOUND); /* for good */
        return;
    }
    arena_begin_change(arena, slab);
    if (holder == slab)
        slab_put(slab, state);
    else
        recut_put(slab, holder, state);
    arena_end_change(arena, slab);
    if (slab_is_empty(slab) && !is_worth_keeping(arena, slab))
        arena_destroy(arena, slab);
}

/* False, with nothing changed, unless a slot in this state starts at `p`. */
static ALWAYS_INLINE bool put(Arena *arena, Slab *slab, const void *p, uint8_t expected) {
    uint8_t *state;
    Slab *holder = recut_find(slab, p, expected, &state);
    if (UNLIKELY(!holder))
        return false;
    if (LIKELY(holder == slab && arena_put_quickly(arena, slab)))
        STORE(*state, STATE_AVAILABLE);
    else
        put_and_refile(arena, slab, holder, state);
    return true;
}

/* Returns the slots of the first one's arena, moves the others to the front, and counts those. */
static size_t return_to_one_arena(Slot *slots, size_t count, uint8_t expected,
                                  const void **refused) {
    Arena *arena = arena_lock_slab(slots->address, &(Slab *){NULL});
    size_t left = 0;
    for (size_t i = 0; i < count; i++) {
        Frame frame = frame_at(slots[i].address);
        bool is_here = arena && frame_is_slab(frame) && frame.kind % MOST_ARENAS == arena->number;
        if (!is_here && i > 0)
            slots[left++] = slots[i];
        else if (UNLIKELY(!is_here || !put(arena, frame_slab(frame), slots[i].address, expected)))
            *refused = slots[i].address;
    }
    if (arena)
        arena_unlock(arena);
    return left;
}

void slots_return(Slot *slots, size_t count, uint8_t mark) {
    const void *refused = NULL;
    /* After frees in a random order each slot has another slab, and their misses can overlap. */
    for (size_t i = 0; i < count; i++) {
        __builtin_prefetch(frame_slab(frame_at(slots[i].address)), 1);
        __builtin_prefetch(slots[i].state, 1);
    }
    while (count > 0)
        count = return_to_one_arena(slots, count, mark, &refused);
    if (UNLIKELY(refused))
        fault_defer(FAULT_RACED, refused);
}

bool slot_free(void *p) {
    const void *refused = NULL;
    return_to_one_arena(&(Slot){p, NULL}, 1, STATE_LIVE, &refused);
    return !refused;
}

size_t slot_usable_size(const void *p) {
    size_t size = slot_size_if_live(p);
    if (size > 0)
        return size;
    uint8_t *state;
    Slab *slab;
    Arena *arena = arena_lock_slab(p, &slab);
    if (!arena)
        return 0;
    slab = recut_find(slab, p, STATE_LIVE, &state);
    size = slab ? slab_slot_size(slab) : 0;
    arena_unlock(arena);
    return size;
}
