#include "slabs/slots.h"

#include <string.h>

#include "slabs/recut.h"
#include "slabs/supply.h"

/* Each has a bit in a word. That also bounds the time under the lock. */
#define RETURNED_AT_ONCE WORD_BITS

/* Large slots empty their slabs all the time, and making one takes the lock that all threads need.
 * That counts once they are so many that they share arenas. */
#define EMPTY_SLABS_FOR_A_SHARER 6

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

/* A class also keeps a slab's worth available, or short threads would make one again and again. */
static bool is_worth_keeping(Arena *arena, const Slab *slab) {
    size_t sharers = excess(LOAD(arena->threads), 1);
    return arena->classes[slab->size_class].available < 2U * slab->available ||
           arena_queue(arena, SLABS_EMPTY)->count <= sharers * EMPTY_SLABS_FOR_A_SHARER;
}

/* Of two empty slabs the lower stays, so that the break can come down. */
static void finish_return(Arena *arena, Slab *slab) {
    arena_end_change(arena, slab);
    if (slab_is_empty(slab) && !is_worth_keeping(arena, slab)) {
        Slab *kept = arena_oldest(arena, SLABS_EMPTY);
        /* After a race, even an empty one may have a slot in this flush. */
        bool can_go = kept->returning == 0 && kept->run.span.start > slab->run.span.start;
        arena_destroy(arena, can_go ? kept : slab);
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

/* Of the slots that have a bit in `left`, returns those of the first one's arena, and gives the
 * bits of the others. A slot costs only the store of its state: its slab is counted and filed once.
 */
static uint64_t return_to_one_arena(const Slot *slots, uint64_t left, uint8_t mark) {
    Arena *arena = arena_lock_slab(slots[lowest_bit(left)].address, &(Slab *){NULL});
    if (UNLIKELY(!arena)) {
        fault_defer(FAULT_RACED, slots[lowest_bit(left)].address);
        return left & (left - 1);
    }
    uint64_t others = 0;
    uint64_t first_of_slabs = 0;
    uint64_t odd = 0; /* survivors, and what a race or a fork has left */
    for (; left; left &= left - 1) {
        Slot slot = slots[lowest_bit(left)];
        Frame frame = frame_at(slot.address);
        Slab *slab = frame_slab(frame);
        if (!arena_has_frame(arena, frame)) {
            others |= left & -left;
        } else if (LIKELY((uintptr_t)slot.state - (uintptr_t)slab->states < slab->slots &&
                          LOAD(*slot.state) == mark && arena_has(arena, slab))) {
            STORE(*slot.state, STATE_AVAILABLE);
            /* A branch would be mispredicted. */
            first_of_slabs |= (uint64_t)(slab->returning++ == 0) << lowest_bit(left);
        } else {
            odd |= left & -left;
        }
    }
    for (; first_of_slabs; first_of_slabs &= first_of_slabs - 1)
        count_returning(arena, frame_slab(frame_at(slots[lowest_bit(first_of_slabs)].address)));
    for (; odd; odd &= odd - 1) {
        const char *p = slots[lowest_bit(odd)].address;
        Frame frame = frame_at(p);
        if (!arena_has_frame(arena, frame) || !return_one(arena, frame_slab(frame), p, mark))
            fault_defer(FAULT_RACED, p);
    }
    arena_unlock(arena);
    return others;
}

void slots_return(const Slot *slots, size_t count, uint8_t mark) {
    for (size_t done = 0; done < count; done += RETURNED_AT_ONCE)
        for (uint64_t left = UINT64_MAX >> excess(RETURNED_AT_ONCE, count - done); left;)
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
