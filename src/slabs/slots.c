#include "slabs/slots.h"

#include <string.h>

#include "slabs/recut.h"
#include "slabs/supply.h"

/* It bounds the time under the lock, and the use of a small stack. */
#define RETURNED_AT_ONCE 64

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

/* A class keeps a slab's worth available, or churn and short threads would make one again and
 * again. */
static bool is_worth_keeping(const Arena *arena, const Slab *slab) {
    return arena->classes[slab->size_class].available < 2U * slab->available;
}

/* Any empty slab can stand in for another. The lower stays, so that the break can come down. */
static void finish_return(Arena *arena, Slab *slab) {
    arena_end_change(arena, slab);
    if (slab_is_empty(slab) && !is_worth_keeping(arena, slab)) {
        Slab *kept = arena_oldest(arena, SLABS_EMPTY);
        arena_destroy(arena, kept->run.span.start > slab->run.span.start ? kept : slab);
    }
}

static void count_returning(Arena *arena, Slab *slab) {
    size_t count = slab->returning;
    slab->returning = 0;
    if (arena_return_quickly(arena, slab, count))
        return;
    arena_begin_change(arena, slab);
    if (UNLIKELY(count > slab->taken)) {
        slab_recount(slab);
    } else {
        slab->taken -= count;
        slab->available += count;
    }
    finish_return(arena, slab);
}

/* For any pointer into the slab. False, with nothing changed, unless a slot in this state starts
 * there. */
static bool return_one(Arena *arena, Slab *slab, const void *p, uint8_t expected) {
    uint8_t *state;
    Slab *holder = recut_find(slab, p, expected, &state);
    if (UNLIKELY(!holder))
        return false;
    if (UNLIKELY(!arena_has(arena, slab))) {
        STORE(*state, STATE_OUTBOUND); /* for good */
    } else if (holder == slab) {
        STORE(*state, STATE_AVAILABLE);
        slab->returning++;
        count_returning(arena, slab);
    } else {
        arena_begin_change(arena, slab);
        recut_put(slab, holder, state);
        finish_return(arena, slab);
    }
    return true;
}

/* Returns the slots of the first one's arena, moves the others to the front, and counts those. A
 * slot costs only the store of its state: each slab is counted and filed once, for all of its own.
 */
static size_t return_to_one_arena(Slot *slots, size_t count, uint8_t mark) {
    Slab *slabs[RETURNED_AT_ONCE];
    const void *odd[RETURNED_AT_ONCE]; /* survivors, and what a race or a fork has left */
    size_t slab_count = 0;
    size_t odd_count = 0;
    size_t left = 0;
    Arena *arena = arena_lock_slab(slots->address, &(Slab *){NULL});
    if (UNLIKELY(!arena)) {
        fault_defer(FAULT_RACED, slots->address);
        *slots = slots[count - 1];
        return count - 1;
    }
    for (const Slot *slot = slots; slot < slots + count; slot++) {
        Frame frame = frame_at(slot->address);
        Slab *slab = frame_slab(frame);
        if (!frame_is_slab(frame) || frame.kind % MOST_ARENAS != arena->number) {
            slots[left++] = *slot;
        } else if (LIKELY((uintptr_t)slot->state - (uintptr_t)slab->states < slab->slots &&
                          LOAD(*slot->state) == mark && arena_has(arena, slab))) {
            STORE(*slot->state, STATE_AVAILABLE);
            slabs[slab_count] = slab;
            slab_count += slab->returning++ == 0;
        } else {
            odd[odd_count++] = slot->address;
        }
    }
    for (size_t i = 0; i < slab_count; i++)
        count_returning(arena, slabs[i]);
    for (size_t i = 0; i < odd_count; i++) {
        Frame frame = frame_at(odd[i]);
        if (!frame_is_slab(frame) || frame.kind % MOST_ARENAS != arena->number ||
            !return_one(arena, frame_slab(frame), odd[i], mark))
            fault_defer(FAULT_RACED, odd[i]);
    }
    arena_unlock(arena);
    return left;
}

void slots_return(Slot *slots, size_t count, uint8_t mark) {
    for (size_t done = 0; done < count; done += RETURNED_AT_ONCE)
        for (size_t left = min_size(count - done, RETURNED_AT_ONCE); left > 0;)
            left = return_to_one_arena(slots + done, left, mark);
}

bool slot_free(void *p) {
    Slab *slab;
    Arena *arena = arena_lock_slab(p, &slab);
    if (!arena)
        return false;
    bool is_freed = return_one(arena, slab, p, STATE_LIVE);
    arena_unlock(arena);
    return is_freed;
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
