#include "base/bitmap.h"

void bitmap_set(uint64_t *bitmap, size_t from, size_t to) {
    for (size_t count; from < to; from += count) {
        count = min_size(to - from, WORD_BITS - from % WORD_BITS);
        bitmap[from / WORD_BITS] |= ~(uint64_t)0 >> (WORD_BITS - count) << from % WORD_BITS;
    }
}
