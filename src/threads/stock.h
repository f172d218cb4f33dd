/* The slow path of small blocks: moves slots between a thread's stacks and its slabs. */
#pragma once

#include "threads/shelves.h"

#define DEEPEST_STACK ((size_t)256)

/* A thread's slabs and the storage for its stacks, which is touched only as classes come into use.
 */
typedef struct Stock {
    SlabOwner owner;
    Heap *arena;
    size_t bytes_from_core; /* of small requests */
    size_t stack_slots_used;
    Slot stack_slots[CLASS_COUNT * (DEEPEST_STACK + 1)];
} Stock;

/* The record is new, or its last thread's slabs have been orphaned. */
void stock_reset(Stock *stock, Heap *arena);

/* Makes the class's stack ready for a pop. False when the request should go to the core instead. */
bool stock_refill(Stock *stock, size_t size_class);

/* Frees a live slot of one of this thread's slabs, if all that takes is a push. */
static ALWAYS_INLINE bool stock_push(Stock *stock, Window *window, void *p) {
    const Slab *slab = slab_at(window, p);
    return slab_owner(slab) == &stock->owner && !LOAD(slab->has_remote) &&
           slab_is_slot(window, p) &&
           bin_push(&stock->owner.bins[slab->size_class], window, granule_index(p), p);
}

/* Frees a block in one of this thread's slabs. False if `p` is no live block. */
bool stock_free(Stock *stock, Window *window, void *p);

/* Empties all the stacks, and returns every slab that is then empty to the core. */
void stock_drain(Stock *stock);
