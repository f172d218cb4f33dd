/* Opens and closes caches, so that nothing is out of reach because its thread sleeps. */
#pragma once

#include "threads/cache.h"

/* Which of the fast paths have to fail, so that an observer sees each call. */
typedef enum Diversion { DIVERT_NOTHING, DIVERT_MALLOC, DIVERT_BOTH } Diversion;

extern Diversion cache_diversion HIDDEN;

bool cache_reopen(Cache *cache);

/* For its own thread: makes it busy, and open. If it was closed, it is emptied first. False if it
 * cannot be used: then the call has to do without. */
static inline bool cache_enter(Cache *cache) {
    do {
        cache_begin(cache);
        if (LIKELY(LOAD_ACQUIRE(cache->is_open)))
            return true;
        cache_end(cache);
    } while (cache->arena && cache_reopen(cache));
    return false;
}

/* A thread starts to use a cache, and stops. The first is false if the cache is frozen. */
bool cache_adopt(Cache *cache, Arena *arena);
void cache_abandon(Cache *cache);

/* After `cache_diversion` has changed. */
void cache_follow_diversion(Cache *cache);

/* Makes its thread empty it at the next call. Returns whether it may hold anything. */
bool cache_close(Cache *cache);

/* Empties a closed cache. False if it has a thread, and that is in the middle of a call or has not
 * passed a barrier since the closing. */
bool cache_drain(Cache *cache, bool has_passed_barrier);
