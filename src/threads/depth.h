/* How many slots each bin may hold. A bin starts with none, and pays for its depth with its misses:
 * the slots that went to or from an arena. Beyond one batch, only those count that it flushed and
 * then fetched again, since no depth helps a thread that only allocates or only frees.
 *
 * The caller is busy in an open cache, or is the one that may empty a closed one. */
#pragma once

#include "threads/cache.h"

/* What all the bins of one cache may hold. The policy sets this. */
extern size_t depth_limit HIDDEN;

/* How many slots a refill of this bin should bring. */
size_t depth_of_refill(const Cache *cache, size_t size_class);

void depth_note_fetch(Cache *cache, size_t size_class, size_t slots);
void depth_note_flush(Cache *cache, size_t size_class, size_t slots);
void depth_note_new_thread(Cache *cache);

/* The depth that the bin has earned by now. */
size_t depth_earned(const Cache *cache, size_t size_class);

/* The bin holds no more than that. Changes nothing if there is no memory for the stack. */
void depth_set(Cache *cache, size_t size_class, size_t depth);

void depth_open_outbound(Cache *cache);

/* Every bin is empty, and starts afresh. */
void depth_reset(Cache *cache);

/* Tells the ledger what the cache may be holding. */
void depth_post(Cache *cache);
