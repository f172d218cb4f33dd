#include "threads/taking.h"

/* A thread that was preempted in its cache will soon leave it. In a child of fork, though, it may
 * be gone. */
#define MOST_NAPS 200

/* Each takes a barrier, of some microseconds. */
#define MOST_CACHES_AT_ONCE 32

/* A cache that is closed anew between another's barrier and its draining would not be safe. */
Lock taking_lock;
static Thread *next_to_take;

/* Returns whether it needs a barrier to be emptied. */
static bool close_and_try(Thread *thread) {
    bool is_own = thread == locals.thread;
    return cache_close(&thread->cache) && !cache_drain(&thread->cache, is_own) && !is_own;
}

static bool close_all(void) {
    bool any_left = false;
    EACH_THREAD (thread)
        any_left |= close_and_try(thread);
    return any_left;
}

void caches_close(void) {
    lock_acquire(&taking_lock);
    close_all();
    lock_release(&taking_lock);
}

void caches_take_all(void) {
    lock_acquire(&taking_lock);
    if (close_all() && kernel_barrier())
        EACH_THREAD (thread)
            while (!cache_drain(&thread->cache, true) && thread != locals.thread &&
                   ATOMIC_ADD(thread->cache.naps, 1) < MOST_NAPS)
                lock_nap();
    lock_release(&taking_lock);
}

void caches_take_until(bool (*suffices)(size_t goal), size_t goal, bool uses_barrier) {
    if (!lock_try(&taking_lock))
        return;
    Thread *first = next_to_take ?: threads_newest();
    Thread *thread = first;
    for (size_t taken = 0; thread && taken < MOST_CACHES_AT_ONCE && !suffices(goal);) {
        taken += cache_may_hold_anything(&thread->cache);
        if (close_and_try(thread) && uses_barrier && kernel_barrier())
            cache_drain(&thread->cache, true);
        next_to_take = thread->older ?: threads_newest();
        thread = next_to_take == first ? NULL : next_to_take;
    }
    lock_release(&taking_lock);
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
