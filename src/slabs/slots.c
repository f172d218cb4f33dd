#include "slabs/slots.h"

#include "slabs/recut.h"

bool slot_free(void *p, SlotState expected, Balance *balance) {
    Frame frame = frame_at(p);
    Slot slot = frame_slot_at(frame, p);
    if (slot.seen & expected && slab_free(frame_slab(frame), slot, balance))
        return true;
    Slab *slab;
    Arena *arena = arena_lock_slab(p, &slab);
    if (UNLIKELY(!arena))
        return false;
    Slab *record = recut_find(slab, p, expected, &slot);
    if (LIKELY(record)) {
        slot_set_free(slot.state, slot.seen);
        STORE(*balance, *balance + record->of_a_free);
        arena_settle(arena, balance);
        if (!slab_count_free(record))
            arena_review(arena, slab);
    }
    arena_unlock(arena);
    return record;
}

/* Nothing keeps the slab of a pointer that may be no block, so this takes the lock. */
size_t slot_usable_size(const void *p) {
    Slab *slab;
    Arena *arena = arena_lock_slab(p, &slab);
    if (!arena)
        return 0;
    Slab *record = recut_find(slab, p, SLOT_LIVE, &(Slot){0});
    size_t size = record ? slab_slot_size(record) : 0;
    arena_unlock(arena);
    return size;
}
