/* How deep each of a thread's bins is, and where their stacks lie. A bin starts shallow, and grows
 * as its slow paths show that it would have needed to be deeper. Every function needs the lock. */
#pragma once

#include "slabs/owner.h"

typedef struct Stock {
    Arena *arena;
    bool is_closed;
    bool was_taken;  /* it has been closed before, because all the bins together held too much */
    bool is_sharing; /* and has grown again since, so its thread is one of those awake */
    size_t naps;     /* that other threads have waited for it to leave a closed bin */
    size_t bytes_from_core;
    size_t adoptions_earned;
    size_t capacity_bytes;
    size_t refusals; /* of growth, since the bins were last emptied */
    Slot *stacks;    /* one mapping */
    size_t slots_mapped;
    size_t slots_used;
    Owner owner;
} Stock;

/* Room in a bin is memory that nothing else can use, so it is paid for by the slow paths that it
 * would have spared: one for so many bytes. A program that spends its time elsewhere gets little.
 */
#define BYTES_FOR_A_MISS 128

/* Until a class has shown demand, the core serves it. A large block is a slot only while its class
 * keeps being freed: each free earns one, once there have been enough to pay for a place in the
 * bin. One that lives for long then has its exact size, and needs no window. These need no lock. */
#define CLASS_DEMAND 8
#define MOST_LARGE_EARNED 256

static inline size_t stacks_demand_needed(size_t size) {
    return size > LARGEST_SLOT ? size / BYTES_FOR_A_MISS : CLASS_DEMAND + size / KIB;
}

static inline void stacks_add_demand(Bin *bin, size_t size) {
    if (LOAD(bin->demand) < stacks_demand_needed(size) + MOST_LARGE_EARNED)
        STORE(bin->demand, LOAD(bin->demand) + 1);
}

/* What a bin that is used steadily grows to; a refill brings at most half as many. */
size_t stacks_usual_depth(size_t slot_size);

/* Before a refill or a flush. The bin may still have no room at all afterwards. */
void stacks_adapt(Stock *stock, size_t size_class);

void stacks_note_refill(Stock *stock, size_t size_class, size_t slots);

/* Whether growth has been refused so often that the bins should start afresh. */
bool stacks_are_stale(const Stock *stock);

/* Every bin is empty, and loses its stack. */
void stacks_reset(Stock *stock, bool unmaps);

/* The stock's thread has ended. */
void stacks_stop_sharing(Stock *stock);
