#include "slabs/survivors.h"

#define LEAST_USABLE_SHARE 8

static size_t last_granule(const Window *window, size_t granule) {
    return bitmap_find(window->recuts->survivor_ends, granule, STRETCH_SIZE / GRANULE, true);
}

size_t survivor_size(const Window *window, const void *p) {
    size_t granule = granule_index(p);
    const Recuts *recuts = LOAD_ACQUIRE(window->recuts);
    if (!recuts || !(LOAD_ACQUIRE(recuts->survivor_starts[word_index(p)]) & granule_bit(p)))
        return 0;
    return (last_granule(window, granule) + 1 - granule) * GRANULE;
}

static void flip(uint64_t *bitmap, size_t granule) {
    STORE_RELEASE(bitmap[granule / WORD_BITS], bitmap[granule / WORD_BITS] ^ bit_of(granule));
}

void survivor_free(Slab *slab, const void *p) {
    Window *window = window_find(p);
    size_t size = survivor_size(window, p);
    flip(window->recuts->survivor_starts, granule_index(p));
    flip(window->recuts->survivor_ends, granule_index(p) + size / GRANULE - 1);
    slab->survivors--;
    slab->survivor_granules -= size / GRANULE;
}

/* Fills a gap with slots. An aligned request counts on their being aligned as their size is. */
static size_t cut_gap(uint64_t *starts, size_t from, size_t to, size_t step) {
    size_t slots = 0;
    for (size_t at = round_up(from, step & -step); at + step <= to; at += step, slots++)
        starts[at / WORD_BITS % MOST_SLAB_WORDS] |= bit_of(at);
    return slots;
}

bool survivors_recut(Slab *slab, size_t size_class) {
    Window *window = window_find(slab->start);
    size_t size = class_size(size_class);
    size_t first_word = word_index(slab->start);
    uint64_t starts[MOST_SLAB_WORDS] = {0}; /* wraps round */
    size_t slots = 0;
    size_t live = 0;
    size_t gap = granule_index(slab->start);
    for (size_t word = first_word; word < slab_end_word(slab); word++) {
        uint64_t survivors = slab->survivors ? window->recuts->survivor_starts[word] : 0;
        live += count_bits(window->live[word]);
        for (uint64_t bits = window->live[word] | survivors; bits; bits &= bits - 1) {
            size_t granule = word * WORD_BITS + lowest_bit(bits);
            slots += cut_gap(starts, gap, granule, size / GRANULE);
            gap = survivors & bit_of(granule) ? last_granule(window, granule) + 1
                                              : granule + slab->slot_size / GRANULE;
        }
    }
    slots +=
        cut_gap(starts, gap, granule_index(slab->start) + slab->bytes / GRANULE, size / GRANULE);
    if (live != slab->taken || slots * size < slab->bytes / LEAST_USABLE_SHARE ||
        !recuts_ensure(slab->start))
        return false;

    /* Other threads may be looking a block up. They read the slot size, then the live bit, then
     * the survivor's bits; so these are written in the opposite order. */
    EACH_WORD (grid, slab) {
        for (uint64_t bits = window->live[grid.word]; bits; bits &= bits - 1) {
            size_t granule = grid.word * WORD_BITS + lowest_bit(bits);
            flip(window->recuts->survivor_ends, granule + grid.step - 1);
            flip(window->recuts->survivor_starts, granule);
        }
        STORE_RELEASE(window->live[grid.word], 0);
    }
    slab->survivors += live;
    slab->survivor_granules += live * slab->slot_size / GRANULE;
    slab->taken = 0;
    slab->slots = (uint16_t)slots;
    slab->is_recut = true;
    for (size_t word = first_word; word < slab_end_word(slab); word++)
        window->recuts->slot_starts[word] = starts[word % MOST_SLAB_WORDS];
    slab->size_class = (uint8_t)size_class;
    STORE_RELEASE(slab->slot_size, (uint32_t)size);
    return true;
}
