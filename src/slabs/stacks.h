/* How deep each of a thread's bins is, and where their stacks lie. A bin starts shallow, and grows
 * as its slow paths show that it would have needed to be deeper. Every function needs the lock. */
#pragma once

#include "slabs/owner.h"

typedef struct Stock {
    Arena *arena;
    bool is_closed;
    bool has_large_bins; /* or has had; only its own thread uses this */
    bool was_taken;    /* it has been closed before, because all the bins together held too much */
    bool is_sharing;   /* and has grown again since, so its thread is one of those awake */
    size_t naps;       /* that other threads have waited for it to leave a closed bin */
    unsigned squeezes; /* the ledger's, when it last looked */
    size_t bytes_from_core;
    size_t adoptions_earned;
    size_t capacity_bytes;
    size_t refusals; /* of growth, since the bins were last emptied */
    Slot *stacks;    /* one mapping */
    size_t slots_mapped;
    size_t slots_used;
    Owner owner;
} Stock;

/* What a bin that is used steadily grows to, and the most that a refill brings. */
size_t stacks_usual_depth(size_t slot_size);

/* Before a refill or a flush. The bin may still have no room at all afterwards. */
void stacks_adapt(Stock *stock, size_t size_class);

/* The bin is full. Returns how many slots the caller has to flush. */
size_t stacks_plan_flush(Stock *stock, size_t size_class);

void stacks_note_refill(Stock *stock, size_t size_class, size_t slots);

/* Whether growth has been refused so often that the bins should start afresh. */
bool stacks_are_stale(const Stock *stock);

/* Every bin is empty, and loses its stack. */
void stacks_reset(Stock *stock, bool unmaps);

/* The stock's thread has ended. */
void stacks_stop_sharing(Stock *stock);
