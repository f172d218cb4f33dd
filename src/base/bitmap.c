#include "base/bitmap.h"

/* The part of the range that lies in the word holding `index`. */
static uint64_t range_mask(size_t index, size_t from, size_t to) {
    size_t first = round_down(index, WORD_BITS);
    uint64_t mask = ~(uint64_t)0 << excess(from, first);
    return mask & (~(uint64_t)0 >> excess(first + WORD_BITS, to));
}

static ALWAYS_INLINE size_t assign_word(uint64_t *word, uint64_t mask, uint64_t pattern) {
    uint64_t wrong = (*word ^ pattern) & mask;
    if (!wrong)
        return 0;
    *word ^= wrong;
    return ~wrong ? count_bits(wrong) : WORD_BITS;
}

static ALWAYS_INLINE size_t assign(uint64_t *bitmap, size_t from, size_t to, uint64_t pattern) {
    if (from >= to)
        return 0;
    size_t changed = 0;
    uint64_t mask = ~(uint64_t)0 << from % WORD_BITS;
    uint64_t *word = &bitmap[from / WORD_BITS];
    for (; word < &bitmap[(to - 1) / WORD_BITS]; word++, mask = ~(uint64_t)0)
        changed += assign_word(word, mask, pattern);
    return changed + assign_word(word, mask & ~(uint64_t)0 >> -to % WORD_BITS, pattern);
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
