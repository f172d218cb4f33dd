#include "slabs/survivors.h"

#include <string.h>

#define LEAST_USABLE (FRAME_SIZE / 4)

static size_t first_word(const Slab *slab) {
    return word_index(slab->start);
}

static size_t last_granule(const Window *window, size_t granule) {
    return bitmap_find(window->survivor_ends, granule, granule + LARGEST_RECUT / GRANULE, true);
}

size_t survivor_size(const Window *window, const void *p) {
    size_t granule = granule_index(p);
    if (!(LOAD_ACQUIRE(window->survivor_starts[word_index(p)]) & granule_bit(p)))
        return 0;
    return (last_granule(window, granule) + 1 - granule) * GRANULE;
}

static void block_around(uint64_t *blocked, size_t granule, size_t size, size_t slot_size) {
    granule %= FRAME_GRANULES;
    bitmap_set(blocked, excess(granule + 1, slot_size / GRANULE), granule + size / GRANULE);
}

void survivors_block(const Slab *slab, size_t slot_size, uint64_t blocked[FRAME_WORDS]) {
    const Window *window = window_find(slab->start);
    memset(blocked, 0, FRAME_WORDS * sizeof *blocked);
    for (size_t word = first_word(slab); slab->survivors && word < first_word(slab) + FRAME_WORDS;
         word++) {
        for (uint64_t bits = window->survivor_starts[word]; bits; bits &= bits - 1) {
            const char *p = slab_address(slab, word, bits);
            block_around(blocked, granule_index(p), survivor_size(window, p), slot_size);
        }
    }
}

static uint16_t count_slots(const Slab *slab, size_t slot_size, const uint64_t *blocked) {
    size_t slots = 0;
    for (Grid grid = grid_of(slab->start, slab->bytes, slot_size); grid_advance(&grid);)
        slots += count_bits(grid.starts & ~blocked[grid.word % FRAME_WORDS]);
    return (uint16_t)slots;
}

static void flip(uint64_t *bitmap, size_t granule) {
    STORE_RELEASE(bitmap[granule / WORD_BITS], bitmap[granule / WORD_BITS] ^ bit_of(granule));
}

void survivor_free(Slab *slab, const void *p) {
    Window *window = window_find(p);
    size_t size = survivor_size(window, p);
    flip(window->survivor_starts, granule_index(p));
    flip(window->survivor_ends, granule_index(p) + size / GRANULE - 1);
    slab->survivors--;
    slab->survivor_bytes -= size;
    uint64_t blocked[FRAME_WORDS];
    survivors_block(slab, slab->slot_size, blocked);
    slab->slots = count_slots(slab, slab->slot_size, blocked);
}

bool survivors_recut(Slab *slab, size_t size_class) {
    Window *window = window_find(slab->start);
    size_t size = class_size(size_class);
    uint64_t blocked[FRAME_WORDS];
    survivors_block(slab, size, blocked);
    size_t live = 0;
    EACH_WORD (grid, slab)
        for (uint64_t bits = window->live[grid.word]; bits; bits &= bits - 1, live++)
            block_around(blocked, grid.word * WORD_BITS + lowest_bit(bits), slab->slot_size, size);
    uint16_t slots = count_slots(slab, size, blocked);
    if (live != slab->taken || slots * size < LEAST_USABLE)
        return false;

    /* Other threads may be looking a block up. They read the slot size, then the live bit, then
     * the survivor's bits; so these are written in the opposite order. */
    EACH_WORD (grid, slab) {
        for (uint64_t bits = window->live[grid.word]; bits; bits &= bits - 1) {
            size_t granule = grid.word * WORD_BITS + lowest_bit(bits);
            flip(window->survivor_ends, granule + grid.step - 1);
            flip(window->survivor_starts, granule);
        }
        STORE_RELEASE(window->live[grid.word], 0);
    }
    slab->survivors += live;
    slab->survivor_bytes += live * slab->slot_size;
    slab->taken = 0;
    slab->slots = slots;
    slab->size_class = (uint8_t)size_class;
    STORE_RELEASE(slab->slot_size, (uint32_t)size);
    return true;
}
