/* Exact counts of the calls on the process heap, in usable bytes, for the observers that need them.
 * This is also where MM_LIMIT is enforced. */
#pragma once

#include "options/options.h"

/* Bucket n counts sizes up to 2^n. */
#define SIZE_BUCKETS 64

typedef struct Tally {
    size_t live;
    size_t peak;
    size_t frees;
    size_t failures;
    size_t allocations_by_size[SIZE_BUCKETS];
} Tally;

extern Tally tally;

static ALWAYS_INLINE bool tally_is_kept(void) {
    return options.stats || options.at_peak || options.limit != NO_LIMIT;
}

static inline unsigned size_bucket(size_t size) {
    return floor_log2(max_size(size, GRANULE) - 1) + 1;
}

/* Replaces `old_size` live bytes by `size`. False, with no change, if that passes the limit. */
bool tally_exchange(size_t old_size, size_t size);

void tally_allocation(size_t usable);
void tally_free(size_t usable);
