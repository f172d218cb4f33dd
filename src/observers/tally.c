#include "observers/tally.h"

Tally tally;

bool tally_exchange(size_t old_size, size_t size) {
    size_t live = LOAD(tally.live);
    size_t after;
    do {
        /* The program may free a block that libc allocated during libmm's own work. */
        after = excess(live, old_size) + size;
        if (size > old_size && after > options.limit)
            return false;
    } while (!__atomic_compare_exchange_n(&tally.live, &live, after, true, __ATOMIC_RELAXED,
                                          __ATOMIC_RELAXED));
    return true;
}

void tally_allocation(size_t usable) {
    raise_to(&tally.peak, LOAD(tally.live));
    ATOMIC_ADD(tally.allocations_by_size[size_bucket(usable)], 1);
}

void tally_free(size_t usable) {
    tally_exchange(usable, 0);
    ATOMIC_ADD(tally.frees, 1);
}
