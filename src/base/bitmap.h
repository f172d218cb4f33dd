/* Arrays of bits. Ranges are half-open: from `from` up to, but not including, `to`. */
#pragma once

#include "base/common.h"

#define WORD_BITS ((size_t)64)

static inline size_t bitmap_bytes(size_t bits) {
    return round_up(bits, WORD_BITS) / 8;
}

static inline uint64_t bit_of(size_t index) {
    return (uint64_t)1 << (index % WORD_BITS);
}

static inline bool bitmap_test(const uint64_t *bitmap, size_t index) {
    return (LOAD(bitmap[index / WORD_BITS]) >> (index % WORD_BITS)) & 1;
}

/* Baseline x86-64 has no instruction for this, and the builtin would call into libgcc. */
static ALWAYS_INLINE unsigned count_bits(uint64_t word) {
    word -= (word >> 1) & 0x5555555555555555ULL;
    word = (word & 0x3333333333333333ULL) + ((word >> 2) & 0x3333333333333333ULL);
    word = (word + (word >> 4)) & 0x0f0f0f0f0f0f0f0fULL;
    return (unsigned)((word * 0x0101010101010101ULL) >> 56);
}

static inline unsigned lowest_bit(uint64_t word) {
    return (unsigned)__builtin_ctzll(word);
}

void bitmap_set(uint64_t *bitmap, size_t from, size_t to);

/* Moves the set bits of a range that is not empty from one bitmap to another, and counts them. */
static ALWAYS_INLINE size_t bitmap_move(uint64_t *source, uint64_t *target, size_t from,
                                        size_t to) {
    size_t moved = to - from;
    size_t last = (to - 1) / WORD_BITS;
    uint64_t mask = ~(uint64_t)0 << from % WORD_BITS;
    for (size_t word = from / WORD_BITS; word <= last; word++, mask = ~(uint64_t)0) {
        if (word == last)
            mask &= ~(uint64_t)0 >> -to % WORD_BITS;
        uint64_t bits = source[word] & mask;
        source[word] ^= bits;
        target[word] |= bits;
        if (UNLIKELY(bits != mask))
            moved -= count_bits(bits ^ mask);
    }
    return moved;
}

/* The index of the first bit that has this value, or `to`. */
static inline size_t bitmap_find(const uint64_t *bitmap, size_t from, size_t to, bool value) {
    for (size_t index = from; index < to; index = round_down(index, WORD_BITS) + WORD_BITS) {
        uint64_t word = LOAD(bitmap[index / WORD_BITS]);
        uint64_t matches = (value ? word : ~word) >> index % WORD_BITS;
        if (matches)
            return min_size(index + lowest_bit(matches), to);
    }
    return to;
}
