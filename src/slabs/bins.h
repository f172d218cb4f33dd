/* The fast path. Each thread has a bin for each size class: a stack of free slots, which malloc
 * pops and free pushes, with no lock and no atomic read-modify-write.
 *
 * The live bitmap, not the stack, is the truth. That is what stops a double free, whatever the
 * program has written into the block.
 *
 * Another thread can *close* a bin, by moving its floor and its limit so that both operations fail.
 * Once this thread has passed a barrier and is not busy in it, the other may empty the bin. */
#pragma once

#include "slabs/slab.h"

/* All zeros is a bin with no stack. */
typedef struct __attribute__((aligned(32))) Bin {
    Slot *top;   /* one past the newest slot */
    Slot *floor; /* the bottom of the stack, or RAISED_FLOOR */
    Slot *limit;
    uint32_t slot_size;
    uint16_t demand; /* see demand.h, for these two */
    int8_t balance;
    bool is_busy;
} Bin;

#define RAISED_FLOOR ((Slot *)UINTPTR_MAX)

static ALWAYS_INLINE void bin_enter(Bin *bin) {
    STORE(bin->is_busy, true);
    COMPILER_FENCE();
}

static ALWAYS_INLINE void bin_leave(Bin *bin) {
    STORE_RELEASE(bin->is_busy, false);
}

static ALWAYS_INLINE void *slot_hand_out(Slot slot) {
    STORE(*slot.live_word, with_bit(LOAD(*slot.live_word), (uintptr_t)slot.address / GRANULE));
    return slot.address;
}

/* NULL if the slow path is needed. */
static ALWAYS_INLINE void *bin_pop(Bin *bin) {
    bin_enter(bin);
    /* The floor first: whoever has emptied the bin lowers it last. */
    const Slot *floor = LOAD_ACQUIRE(bin->floor);
    Slot *top = LOAD(bin->top);
    if (UNLIKELY(top <= floor)) {
        bin_leave(bin);
        return NULL;
    }
    STORE(bin->top, top - 1);
    void *p = slot_hand_out(top[-1]);
    bin_leave(bin);
    ASSUME(p);
    return p;
}

/* Where a pointer is, in a frame whose tag is one of the caller's bins. A frame has no tag while
 * frees into it need the slow path. */
typedef struct Place {
    Bin *bin;
    uint64_t *live_word;
} Place;

static ALWAYS_INLINE bool bins_locate_in(Window *window, uintptr_t bins, const void *p,
                                         Place *place) {
    place->bin = LOAD(window->tags[frame_index(p)]);
    place->live_word = &window->live[word_index(p)];
    return LIKELY((uintptr_t)place->bin - bins < CLASS_COUNT * sizeof(Bin));
}

static ALWAYS_INLINE bool bins_locate(uintptr_t bins, const void *p, Place *place) {
    const Shortcut *shortcut = shortcut_for(p);
    return LIKELY(LOAD_ACQUIRE(shortcut->key) == stretch_key(p)) &&
           bins_locate_in(shortcut->window, bins, p, place);
}

/* Does nothing, and says so, unless the slot is live and the stack has room. */
static ALWAYS_INLINE bool bin_push(Place place, void *p) {
    Bin *bin = place.bin;
    bin_enter(bin);
    Slot *top = LOAD(bin->top);
    uint64_t live = LOAD(*place.live_word);
    if (UNLIKELY(top >= LOAD(bin->limit)) || UNLIKELY(!clear_bit(&live, (uintptr_t)p / GRANULE))) {
        bin_leave(bin);
        return false;
    }
    STORE(*place.live_word, live);
    *top = (Slot){p, place.live_word};
    STORE(bin->top, top + 1);
    bin_leave(bin);
    return true;
}

static ALWAYS_INLINE bool place_is_live(Place place, const void *p) {
    return LIKELY(LOAD(*place.live_word) >> (uintptr_t)p / GRANULE % WORD_BITS & 1);
}
