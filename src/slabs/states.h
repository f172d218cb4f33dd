/* Each slot has a state byte, and a cache line of them is read at once. */
#pragma once

#include "base/bitmap.h"

#if defined(__SANITIZE_THREAD__)
#define READS_EACH_STATE
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define READS_EACH_STATE
#endif
#endif

#ifdef __SSE2__
#include <emmintrin.h>
#endif

typedef enum SlotState {
    SLOT_FREE = 0,
    SLOT_LIVE = 1,
    SLOT_TAKEN_OUT = 2, /* it has been freed, but waits in a bin */
    SLOT_COVERED = 4,   /* no slot is there, or a survivor is in its way: see recut.h */
    /* It is live, and may go to a bin. So each of its frees takes a compare-and-swap, or one that
     * races could undo its taking out. */
    SLOT_BINNABLE = SLOT_LIVE | 8,
} SlotState;

#define LINE WORD_BITS

/* A bit for each slot of a line that is in this state. Whatever a thread did before it freed one of
 * them happens before what the caller does next. */
static ALWAYS_INLINE uint64_t line_with(const uint8_t *line, SlotState state) {
    uint64_t bits = 0;
#if defined(READS_EACH_STATE) /* ThreadSanitizer pairs only accesses of one size */
    for (size_t i = 0; i < LINE; i++)
        bits |= (uint64_t)(LOAD_ACQUIRE(line[i]) == state) << i;
#elif defined(__SSE2__)
    COMPILER_FENCE();
#pragma GCC unroll 4
    for (size_t i = 0; i < LINE; i += sizeof(__m128i)) {
        __m128i same = _mm_cmpeq_epi8(*(const __m128i *)(line + i), _mm_set1_epi8((char)state));
        bits |= (uint64_t)(uint32_t)_mm_movemask_epi8(same) << i;
    }
    COMPILER_FENCE();
#else
    const uint64_t each_byte = 0x0101010101010101;
    const uint64_t to_top_byte = 0x0102040810204080;
    for (size_t i = 0; i < LINE; i += sizeof bits) {
        uint64_t others = LOAD(*(const uint64_t *)(line + i)) ^ each_byte * state;
        bits |= (~(others + each_byte * INT8_MAX) >> 7 & each_byte) * to_top_byte >> 56 << i;
    }
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
#endif
    return bits;
}

/* Of two threads that try at once, exactly one succeeds. */
static ALWAYS_INLINE bool slot_leave_binnable(uint8_t *state, SlotState next) {
    if (libc_is_single_threaded() && *state == SLOT_BINNABLE) {
        *state = next;
        return true;
    }
    return __atomic_compare_exchange_n(state, &(uint8_t){SLOT_BINNABLE}, next, false,
                                       __ATOMIC_ACQ_REL, __ATOMIC_RELAXED);
}

/* The last step of a free, since the slab may be gone right after. */
static ALWAYS_INLINE void slot_set_free(uint8_t *state, SlotState seen) {
    if (seen == SLOT_BINNABLE)
        slot_leave_binnable(state, SLOT_FREE);
    else
        STORE_RELEASE(*state, SLOT_FREE);
}
