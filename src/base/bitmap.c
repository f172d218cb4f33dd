#include "base/bitmap.h"

/* The part of the range that lies in the word holding `index`. */
static uint64_t range_mask(size_t index, size_t from, size_t to) {
    size_t first = round_down(index, WORD_BITS);
    uint64_t mask = ~(uint64_t)0 << excess(from, first);
    return mask & (~(uint64_t)0 >> excess(first + WORD_BITS, to));
}

static size_t next_word(size_t index) {
    return round_down(index, WORD_BITS) + WORD_BITS;
}

static size_t assign(uint64_t *bitmap, size_t from, size_t to, uint64_t pattern) {
    size_t changed = 0;
    for (size_t index = from; index < to; index = next_word(index)) {
        uint64_t *word = &bitmap[index / WORD_BITS];
        uint64_t wrong = (*word ^ pattern) & range_mask(index, from, to);
        if (wrong) {
            *word ^= wrong;
            changed += count_bits(wrong);
        }
    }
    return changed;
}

size_t bitmap_set(uint64_t *bitmap, size_t from, size_t to) {
    return assign(bitmap, from, to, ~(uint64_t)0);
}

size_t bitmap_clear(uint64_t *bitmap, size_t from, size_t to) {
    return assign(bitmap, from, to, 0);
}

size_t bitmap_end(const uint64_t *bitmap, const uint64_t *except, size_t from, size_t to) {
    for (size_t end = to; end > from; end = round_down(end - 1, WORD_BITS)) {
        size_t word = (end - 1) / WORD_BITS;
        uint64_t matches = bitmap[word] & range_mask(end - 1, from, to);
        if (except)
            matches &= ~except[word];
        if (matches)
            return word * WORD_BITS + floor_log2(matches) + 1;
    }
    return from;
}
