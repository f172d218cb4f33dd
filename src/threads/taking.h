/* Takes what the caches hold, whether their threads are awake or asleep. */
#pragma once

#include "threads/thread.h"

extern Lock taking_lock HIDDEN;

/* Has each thread empty its cache at its next call. The caller's, and those that wait for a thread,
 * are emptied at once. */
void caches_close(void);

/* The same, and then empties the rest, if the kernel offers a barrier. It waits for a thread that
 * is in the middle of a call. */
void caches_take_all(void);

/* Empties caches in turn until that suffices, or a few dozen of them. It waits
 * for no thread to leave its cache. With no barrier, other threads' caches are only closed. */
void caches_take_until(bool (*suffices)(size_t goal), size_t goal, bool uses_barrier);

/* Empties the caller's own. */
void caches_drain_own(void);

/* The caller's next malloc takes the slow path, and the calls after it do less and less often. */
static inline void caches_look_up_soon(void) {
    if (locals.thread) {
        Cache *cache = &locals.thread->cache;
        cache->calls_between_looks = 0;
        STORE(cache->calls_left, 0);
    }
}

/* Shuts or opens the fast paths of all caches, those of threads to come included. */
void caches_divert(Diversion diversion);
