/* The fast path. Each thread has a bin for each size class: a short stack of free slots, which
 * malloc pops and free pushes, with no lock and no atomic read-modify-write.
 *
 * The stack is only a hint; the live bitmap is the truth. That is what stops a double free,
 * whatever the program has written into the block. */
#pragma once

#include "threads/slab.h"

typedef struct __attribute__((aligned(32))) Bin {
    Slot *top;   /* one past the newest slot */
    Slot *floor; /* `base`, unless another thread has raised it to force the slow path */
    Slot *limit;
    Slot *base;
} Bin;

typedef Bin Bins[CLASS_COUNT];

/* A frame's tag in the address map is NULL if it is no slab. Otherwise it is the owner's bin, or
 * this while frees need the slow path. */
#define NO_BIN ((Bin *)1)

static inline bool frame_is_slab(const Window *window, const void *address) {
    return LOAD(window->tags[frame_index(address)]) != NULL;
}

static inline void bin_tag_slab(const Slab *slab, Bin *bin) {
    STORE(window_find(slab->frame)->tags[frame_index(slab->frame)], bin);
}

static ALWAYS_INLINE bool bin_can_pop(const Bin *bin) {
    return bin->top > LOAD(bin->floor);
}

static ALWAYS_INLINE void *bin_pop(Bin *bin) {
    Slot slot = *--bin->top;
    STORE(*slot.live_word, LOAD(*slot.live_word) | granule_bit(slot.address));
    return slot.address;
}

/* Does nothing, and says so, unless the slot is live and the stack has room. */
static ALWAYS_INLINE bool bin_push(Bin *bin, Window *window, size_t granule, void *p) {
    uint64_t *live_word = &window->live[granule / WORD_BITS];
    uint64_t live = LOAD(*live_word);
    Slot *top = bin->top;
    if (UNLIKELY(!clear_bit(&live, granule) || top >= bin->limit))
        return false;
    STORE(*live_word, live);
    *top = (Slot){p, live_word};
    bin->top = top + 1;
    return true;
}

/* Where a pointer is in a slab that is tagged with one of the caller's bins. */
typedef struct Place {
    Window *window;
    size_t granule;
    Bin *bin;
} Place;

static ALWAYS_INLINE bool bins_locate(const Bin *bins, const void *p, Place *place) {
    place->window = window_guess(p);
    if (UNLIKELY(!place->window || !window_admits(place->window, p, &place->granule)))
        return false;
    place->bin = LOAD(place->window->tags[place->granule / FRAME_GRANULES]);
    return LIKELY((uintptr_t)place->bin - (uintptr_t)bins < sizeof(Bins));
}

/* Frees `p` if it is a live slot that belongs to one of these bins, and there is room. */
static ALWAYS_INLINE bool bins_push(const Bin *bins, void *p) {
    Place place;
    return bins_locate(bins, p, &place) && bin_push(place.bin, place.window, place.granule, p);
}

/* The size of `p` if it is such a slot, and otherwise 0. */
static ALWAYS_INLINE size_t bins_measure(const Bin *bins, const void *p) {
    Place place;
    bool is_live = bins_locate(bins, p, &place) && bitmap_test(place.window->live, place.granule);
    return is_live ? (size_t)(place.bin - bins) * GRANULE : 0;
}
