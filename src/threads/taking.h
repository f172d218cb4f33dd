/* Takes what the caches of other threads hold, whether those are awake or asleep. Callers take
 * turns: a cache that is closed anew between another's barrier and its draining would not be safe.
 */
#pragma once

#include "threads/thread.h"

/* Closes every cache, and empties those that need no barrier: the caller's, and those that wait for
 * a thread. Threads that are awake empty their own. Returns whether any are left. */
bool caches_close(void);

/* Empties the rest, if the kernel offers a barrier. */
void caches_drain(void);

/* Empties the caller's own, and has its bins start afresh. */
void caches_drain_own(void);

/* Shuts or opens the fast paths of all caches, those of threads to come included. */
void caches_divert(Diversion diversion);
