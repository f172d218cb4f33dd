/* Slabs of large slots have too few for leases to serve churn well, and large blocks have no slabs.
 * So for each such size class, a thread has a *bin*: a stack of blocks that it has freed and needs
 * again all the time. What does not fit is freed as ever.
 *
 * A bin starts with no room, and earns it by the requests that took a lock although it could have
 * served them. Until then, its slots are freed as small ones are. The caller is busy in an open
 * cache, or is the one that may empty a closed one. */
#pragma once

#include "slabs/slab.h"

/* A burst that is far larger than any bin should not buy one. */
#define MOST_REFUSALS_NOTED 256

typedef struct Binned {
    void *address;
    union {
        uint8_t *state;  /* of a slot */
        MapEntry *entry; /* of a large block */
    };
} Binned;

/* Other threads may read the first two. */
typedef struct Bin {
    uint32_t size;
    uint16_t count;
    uint16_t room;
    Binned *blocks;
} Bin;

/* All zeros is empty. */
typedef struct Bins {
    Bin of_class[CLASS_COUNT];
    size_t room_bytes;
    struct {
        uint16_t refused; /* blocks, and not asked for again since */
        uint16_t missed;
    } history[CLASS_COUNT];
} Bins;

/* What all the bins of one thread may hold. The policy sets this. */
extern size_t bins_limit HIDDEN;

static ALWAYS_INLINE bool bin_has_room(const Bin *bin) {
    return LIKELY(bin->count < bin->room);
}

/* The block has been taken out, so no racing free has it too. */
static ALWAYS_INLINE void bin_push(Bin *bin, Binned block) {
    size_t count = bin->count;
    bin->blocks[count] = block;
    STORE_RELEASE(bin->count, (uint16_t)(count + 1));
}

/* The bin is not empty. */
static ALWAYS_INLINE Binned bin_pop(Bin *bin) {
    size_t count = bin->count - 1U;
    STORE(bin->count, (uint16_t)count);
    ASSUME(bin->blocks[count].address);
    return bin->blocks[count];
}

static ALWAYS_INLINE void *bin_pop_slot(Bin *bin) {
    if (bin->count == 0)
        return NULL;
    Binned slot = bin_pop(bin);
    STORE(*slot.state, SLOT_BINNABLE);
    return slot.address;
}

static ALWAYS_INLINE void *bin_pop_large(Bin *bin, size_t alignment) {
    if (bin->count == 0 || !is_aligned(bin->blocks[bin->count - 1].address, alignment))
        return NULL;
    Binned block = bin_pop(bin);
    large_set_live(block.entry);
    return block.address;
}

/* Does nothing, and says so, unless `p` is a live block whose bin has room. */
static ALWAYS_INLINE bool bins_push(Bins *bins, void *p, MapEntry *entry, Frame frame) {
    Binned block = {.address = p};
    Bin *bin;
    if (frame_is_slab(frame)) {
        Slot slot = slab_slot_at(frame_slab(frame), p);
        bin = &bins->of_class[frame_slab(frame)->size_class];
        block.state = slot.state;
        if (slot.seen != SLOT_BINNABLE || !bin_has_room(bin) ||
            !slot_leave_binnable(slot.state, SLOT_TAKEN_OUT))
            return false;
    } else {
        bin = &bins->of_class[frame.size_class];
        block.entry = entry;
        if (!frame_starts(frame, FRAME_LARGE, p) || !bin_has_room(bin) ||
            !large_take_out(entry, frame))
            return false;
    }
    bin_push(bin, block);
    return true;
}

/* For a free that no bin has taken. */
static inline void bins_note_refusal(Bins *bins, Frame frame) {
    size_t size = frame.large.granules * GRANULE;
    bool is_large = frame.kind == FRAME_LARGE && size > LARGEST_SLOT && size <= LARGEST_CACHED;
    if (is_large ||
        (frame_is_slab(frame) && slab_slot_size(frame_slab(frame)) > LARGEST_UNBINNED)) {
        size_t size_class = is_large ? regular_class_for(size) : frame_slab(frame)->size_class;
        uint16_t *refused = &bins->history[size_class].refused;
        *refused += *refused < MOST_REFUSALS_NOTED;
    }
}

/* For so many requests of a class that has had a block refused. Returns whether that has earned
 * room. */
bool bins_note_misses(Bins *bins, size_t size_class, size_t count);

/* Frees the blocks. With the second, the bins start afresh. */
void bins_flush(Bins *bins);
void bins_reset(Bins *bins);
