/* A *lease* is one thread's right to hand out some slots of one slab: a few neighbours on one line
 * of states, or all of the slab. A leased slot that is freed comes back to its lease, so the thread
 * needs its arena's lock only when too few have. Others go on freeing into the slab, and may lease
 * the rest of it.
 *
 * A lease starts at one slot, and each new one of its class is a little larger than the last. */
#pragma once

#include "slabs/arena.h"

/* A loop whose slots all come back earns a larger lease too, but one that fits the processor's
 * first cache. */
#define REFILLS_FOR_A_RENEWAL 16
#define ENOUGH_FOR_A_LOOP (32 * KIB)

/* All zeros is none. Other threads may read the first three, to count what is live. */
typedef struct Lease {
    _Alignas(64) uint64_t ready; /* the slots of this line that were free at the last look */
    uint32_t size;
    uint8_t batch;   /* how many those were; the thread's balance does not have them yet */
    uint8_t refills; /* since its renewal */
    uint8_t enough;  /* of them, for the line to be used again */
    uint8_t live;    /* the state that it gives a slot; its thread chooses that */
    char *start;     /* of the line's first slot */
    uint8_t *states; /* the line */
    uint8_t *last_states;
    uint64_t mask; /* of each line */
    Slab *slab;
    size_t earned_bytes;
} Lease;

/* One is ready. */
static ALWAYS_INLINE void *lease_pop(Lease *lease, uint64_t ready) {
    size_t index = lowest_bit(ready);
    char *p = lease->start + index * lease->size;
    STORE(lease->ready, ready & (ready - 1));
    STORE(lease->states[index], lease->live);
    ASSUME(p);
    return p;
}

/* Makes ready the free slots of its line if they are enough, or else those of the next line that
 * has any, and hands one out; or NULL. */
static ALWAYS_INLINE void *lease_scan(Lease *lease, Balance *balance, size_t enough) {
    Slab *slab = lease->slab;
    uint8_t *states = lease->states;
    uint64_t ready = line_with(states, SLOT_FREE) & lease->mask;
    size_t count = count_bits(ready);
    if (count < enough) {
        do {
            if (states == lease->last_states)
                return NULL;
            lease->states = states += LINE;
        } while (!(ready = line_with(states, SLOT_FREE)));
        count = count_bits(ready);
    }
    lease->start = slab->run.span.start + (size_t)(states - slab->states) * lease->size;
    STORE(*balance, *balance + lease->batch * balance_of_taking(lease->size));
    STORE(lease->batch, (uint8_t)count);
    /* Their frees are no reason for a review. */
    STORE(slab->review_at, LOAD(slab->review_at) + (uint32_t)count);
    return lease_pop(lease, ready);
}

/* For when none is ready. It takes no lock, and returns NULL if the lease has to be renewed. */
static ALWAYS_INLINE void *lease_refill(Lease *lease, Balance *balance) {
    if (UNLIKELY(!lease->slab))
        return NULL;
    if (lease->earned_bytes < ENOUGH_FOR_A_LOOP) {
        if (UNLIKELY(lease->refills == REFILLS_FOR_A_RENEWAL))
            return NULL;
        lease->refills++;
    }
    return lease_scan(lease, balance, lease->enough);
}

/* The slots that it has handed out since its last refill. */
static inline size_t lease_uncounted(const Lease *lease) {
    return excess(LOAD(lease->batch), count_bits(LOAD(lease->ready)));
}

/* Gives it back and takes the next, for a request of `size` bytes, and hands a slot out. NULL when
 * there is no memory, or the core had better serve. Takes the arena's lock. */
void *lease_renew(Lease *lease, Arena *arena, Balance *balance, size_t size_class, size_t size);

/* Needs that lock. */
void lease_give_back(Lease *lease, Arena *arena);
