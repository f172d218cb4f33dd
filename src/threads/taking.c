#include "threads/taking.h"

/* A thread that was preempted in its cache will soon leave it. In a child of fork, though, it may
 * be gone. */
#define MOST_NAPS 200

bool caches_close(void) {
    bool any_left = false;
    EACH_THREAD (thread) {
        bool is_own = thread == locals.thread;
        if (cache_close(&thread->cache))
            any_left |= !cache_drain(&thread->cache, is_own) && !is_own;
    }
    return any_left;
}

void caches_drain(void) {
    if (!kernel_barrier())
        return;
    EACH_THREAD (thread)
        while (!cache_drain(&thread->cache, true) && thread != locals.thread &&
               ATOMIC_ADD(thread->cache.naps, 1) < MOST_NAPS)
            lock_nap();
}

void caches_drain_own(void) {
    if (locals.thread && cache_close(&locals.thread->cache))
        cache_drain(&locals.thread->cache, true);
}

void caches_divert(Diversion diversion) {
    STORE(cache_diversion, diversion);
    FULL_FENCE();
    EACH_THREAD (thread)
        cache_follow_diversion(&thread->cache);
}
