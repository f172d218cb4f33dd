/* Takes what the bins of other threads hold, whether those are awake or asleep. Callers take turns:
 * a stock that is closed anew between another's barrier and its draining would not be safe. */
#pragma once

#include "threads/thread.h"

/* Closes every thread's bins, and empties those that need no barrier: the caller's, and those that
 * wait for a thread. Threads that are awake empty their own. Returns whether any are left. */
bool taking_ask(bool is_for_bound);

/* Empties the rest, if the kernel offers a barrier. */
void taking_insist(void);
