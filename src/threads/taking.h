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

/* Empties caches in turn until the ledger has no more than this, and waits for nobody. */
void caches_take_down_to(size_t goal);

/* Empties the caller's own. With the second, its bins start afresh. */
void caches_flush_own(void);
void caches_drain_own(void);

/* The caller's next malloc takes the slow path, and the ones after it do less and less often. */
static inline void caches_look_up_soon(void) {
    if (locals.thread)
        locals.thread->cache.calls_left = locals.thread->cache.calls_between_looks = 0;
}

/* Shuts or opens the fast paths of all caches, those of threads to come included. */
void caches_divert(Diversion diversion);
