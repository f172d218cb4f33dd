/* What a thread has freed, less what it has taken, since it last told an arena; and how many more
 * calls it may make before one takes the slow path, where it looks at the clock. They share a word,
 * so that free updates and tests them with one addition. Each part is signed:
 *
 *     | calls left: 16 bits | slots: 16 | bytes: 32 |
 */
#pragma once

#include "base/common.h"

typedef int64_t Balance;

#define ONE_SLOT ((Balance)1 << 32)
#define ONE_CALL ((Balance)1 << 48)

/* A free counts as one more call for so many bytes, so that the calls left limit those too. */
#define BYTES_OF_A_CALL 512

static ALWAYS_INLINE Balance balance_of_freeing(size_t size) {
    return (Balance)size + ONE_SLOT - (Balance)(1 + size / BYTES_OF_A_CALL) * ONE_CALL;
}

static ALWAYS_INLINE Balance balance_of_taking(size_t size) {
    return -(Balance)size - ONE_SLOT - ONE_CALL;
}

static ALWAYS_INLINE bool balance_is_spent(Balance balance) {
    return balance < ONE_CALL;
}

static inline ptrdiff_t balance_bytes(Balance balance) {
    return (int32_t)balance;
}

static inline ptrdiff_t balance_slots(Balance balance) {
    return (int16_t)((balance - balance_bytes(balance)) / ONE_SLOT);
}

/* With no calls left. */
static inline Balance balance_sums(Balance balance) {
    return balance_bytes(balance) + balance_slots(balance) * ONE_SLOT;
}
