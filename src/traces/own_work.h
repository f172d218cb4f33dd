/* Observers and checks call into libc, which may allocate. Those allocations are libmm's own: they
 * are served, but never counted, traced or made to fail. */
#pragma once

#include "threads/thread.h"

extern THREAD_LOCAL unsigned own_work_depth;

static inline bool in_own_work(void) {
    return own_work_depth > 0;
}

/* The barriers matter: libc's functions are declared not to call back into this file. */
static inline void own_work_begin(void) {
    own_work_depth++;
    locals.cache = &no_cache;   /* a signal handler may have interrupted the fast path */
    locals.largest_skipped = 0; /* until the observers are done with the program's call */
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
}

static inline void own_work_end(void) {
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    if (--own_work_depth == 0 && locals.thread)
        locals.cache = &locals.thread->cache;
}
