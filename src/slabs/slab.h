/* A slab is a few frames, cut into headerless slots of one size. A large one is a block of the
 * core, and has one slot. Its record and its bitmaps are in the address map, where no overflow
 * reaches them.
 *
 * A slot is available, or taken. A taken slot waits in its owner's bin, or has its bit set in
 * `live`; it then is the program's, unless it has been freed with a bit in `remote`. A word of
 * `live` has one writer: the owner's thread, or if there is none, the holder of the owner's lock.
 *
 * Unless it says otherwise, a function needs the owner's lock. */
#pragma once

#include "slabs/classes.h"

typedef struct Owner Owner;

typedef struct Slab {
    Owner *owner; /* NULL while this is no slab; read without the lock */
    char *start;
    Link enrolled;
    Link shelved;
    uint32_t bytes;
    uint32_t slot_size; /* read without the lock */
    uint32_t vacated;   /* one bit for each page that the heap has back as idle */
    uint32_t charge;    /* this, `in_use` and `blocks` are its part of its owner's sums */
    uint32_t in_use;
    uint16_t blocks;
    uint16_t slots;
    uint16_t taken;
    uint16_t remote_seen; /* the remote bits that it had when it was settled */
    uint16_t survivors;   /* see survivors.h */
    uint16_t survivor_granules;
    uint8_t size_class;
    uint8_t shelf;
    uint8_t roll;
    bool is_recut;
    bool is_settled; /* see settle.h */
    bool has_remote; /* see remote.h, for these three; the first two are read without the lock */
    bool is_flagged;
    bool is_audited;
} Slab;

_Static_assert(sizeof(Slab) <= sizeof((Window *)0)->slabs[0], "a slab must fit the address map");

/* A free slot, with its word of the live bitmap so that malloc need not look that up. */
typedef struct Slot {
    char *address;
    uint64_t *live_word;
} Slot;

/* The slab on this address's frame, or NULL. Needs no lock. A large slab has only its first frame,
 * and may share that with other blocks. */
static inline Slab *slab_at(Window *window, const void *address) {
    size_t first = LOAD_ACQUIRE(window->slab_frames[frame_index(address)]);
    return first ? (Slab *)window->slabs[first - 1] : NULL;
}

/* Right only for a slab's first frame, but that is all that small slots have. */
static inline void slab_prefetch(const Slot *slot) {
    const Window *window = (const Window *)(slot->live_word - word_index(slot->address));
    __builtin_prefetch(window->slabs[frame_index(slot->address)], 1);
    __builtin_prefetch(window->slabs[frame_index(slot->address)] + 8, 1);
}

static inline Owner *slab_owner(const Slab *slab) {
    return LOAD_ACQUIRE(slab->owner);
}

static inline bool slab_is_large(const Slab *slab) {
    return LOAD(slab->slot_size) > LARGEST_SLOT;
}

static inline Span slab_span(const Slab *slab) {
    return (Span){slab->start, slab->start + slab->bytes};
}

/* How many frames lead to it. */
static inline size_t slab_frames(const Slab *slab) {
    return slab_is_large(slab) ? 1 : round_up(slab->bytes, FRAME_SIZE) / FRAME_SIZE;
}

#define MOST_SLAB_WORDS (MOST_FRAMES * FRAME_WORDS)

/* One past its last word in the bitmaps. */
static inline size_t slab_end_word(const Slab *slab) {
    return word_index(slab->start) + slab_frames(slab) * FRAME_WORDS;
}

/* Goes through the words of a bitmap in which slots start. */
typedef struct Grid {
    size_t word;
    uint64_t starts; /* in that word */
    size_t next;
    size_t end;
    size_t step;
    uint64_t pattern;
    const uint64_t *irregular; /* the starts in a slab that was cut anew */
} Grid;

static inline Grid grid_of(const Slab *slab) {
    size_t first = granule_index(slab->start);
    Grid grid = {.next = first,
                 .end = first + (slab->bytes - slab->slot_size) / GRANULE + 1,
                 .step = slab->slot_size / GRANULE,
                 .pattern = 1,
                 .irregular =
                     slab->is_recut ? window_find(slab->start)->recuts->slot_starts : NULL};
    for (size_t shift = grid.step; shift < WORD_BITS; shift *= 2)
        grid.pattern |= grid.pattern << shift;
    return grid;
}

static inline bool grid_advance(Grid *grid) {
    if (grid->next >= grid->end)
        return false;
    grid->word = grid->next / WORD_BITS;
    if (UNLIKELY(grid->irregular)) {
        grid->starts = grid->irregular[grid->word];
        grid->next += WORD_BITS;
        return true;
    }
    grid->starts = grid->pattern << grid->next % WORD_BITS;
    if (grid->end / WORD_BITS == grid->word)
        grid->starts &= bit_of(grid->end) - 1;
    grid->next = grid->word * WORD_BITS + floor_log2(grid->starts) + grid->step;
    return true;
}

#define EACH_WORD(grid, slab) for (Grid grid = grid_of(slab); grid_advance(&(grid));)

/* The address that the lowest of these bits stands for, in a word of the slab's window. */
static inline char *slab_address(const Slab *slab, size_t word, uint64_t bits) {
    return align_down(slab->start, STRETCH_SIZE) + (word * WORD_BITS + lowest_bit(bits)) * GRANULE;
}

/* A new slab, or NULL. The caller gives it an owner. `request` is for a large one, and
 * `may_grow` for the others. */
Slab *slab_create(Arena *arena, size_t size_class, const Request *request, bool may_grow);

/* Makes the address map forget a slab that has no owner and no live bits. */
void slab_forget(Slab *slab);

/* The same, and its memory goes back to the arena. */
void slab_destroy(Slab *slab);

/* Takes back its vacated pages. */
void slab_claim(Slab *slab);

/* Takes the `count` lowest available slots, and writes them highest first. The owner's bin holds
 * none of this slab's. */
void slab_take(Slab *slab, Slot *slots, size_t count);
