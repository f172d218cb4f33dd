#include "slabs/slots.h"

#include "slabs/recut.h"
#include "slabs/sweep.h"

/* A slot that a racing free might put into a bin is taken out first, which changes `*expected`. */
static ALWAYS_INLINE bool free_with_no_lock(void *p, SlotState *expected, Balance *balance) {
    Frame frame = frame_at(p);
    Slab *slab = frame_slab(frame);
    uint8_t *state;
    if (!frame_is_slab(frame) || !slab_has(slab, p, *expected, &state))
        return false;
    uint32_t review_at = LOAD(slab->review_at);
    if (slab_is_due(slab, review_at)) {
        review_at = LOAD(slab->swept_review_at);
        if (slab_is_due(slab, review_at) || !sweep_pages_stay_used(slab, state))
            return false;
    }
    if (slab_is_binned(slab) && *expected == SLOT_LIVE) {
        if (!slot_change(state, SLOT_LIVE, SLOT_TAKEN_OUT))
            return false;
        *expected = SLOT_TAKEN_OUT;
    }
    return slab_free(slab, review_at, state, balance);
}

bool slot_free(void *p, SlotState expected, Balance *balance) {
    if (free_with_no_lock(p, &expected, balance))
        return true;
    Slab *slab;
    Arena *arena = arena_lock_slab(p, &slab);
    if (UNLIKELY(!arena))
        return false;
    uint8_t *state;
    Slab *record = recut_find(slab, p, expected, &state);
    bool is_freed = record && slot_change(state, expected, SLOT_FREE);
    if (LIKELY(is_freed)) {
        STORE(*balance, *balance + record->of_a_free);
        arena_settle(arena, balance);
        if (slab_is_due(record, LOAD(record->review_at)))
            arena_review(arena, slab);
        else
            STORE(record->frees, LOAD(record->frees) + 1);
    }
    arena_unlock(arena);
    return is_freed;
}

/* Nothing keeps the slab of a pointer that may be no block, so this takes the lock. */
size_t slot_usable_size(const void *p) {
    Slab *slab;
    Arena *arena = arena_lock_slab(p, &slab);
    if (!arena)
        return 0;
    Slab *record = recut_find(slab, p, SLOT_LIVE, &(uint8_t *){NULL});
    size_t size = record ? slab_slot_size(record) : 0;
    arena_unlock(arena);
    return size;
}
