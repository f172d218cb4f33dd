/* A futex lock that costs nothing in a single-threaded process, and that fork need not hold.
 *
 * A taken lock names the *era* in which it was taken, and each child of a fork starts a new era. So
 * a child knows a lock whose holder did not come along. It takes such a lock over, and is told to
 * give up what the holder may have left half done.
 *
 * That is seldom needed, since threads keep away from the locks while a fork is under way. But they
 * wait only briefly, so no order of locks that libc or a program has can end in a deadlock.
 *
 * Locks are taken in this order: the dump lock, the lapse, taking caches, a cache, an arena, an
 * arena's heap, a heap of records. The registry, the address map and the size classes
 * come after any of those but the last, and the list of threads only before that. */
#pragma once

#include "base/common.h"

/* An era is even and not 0. */
enum { LOCK_FREE = 0, LOCK_CONTENDED = 1 };

typedef struct Lock {
    uint32_t state;
} Lock;

/* The kernel wipes this in a child. */
typedef struct ProcessLocal {
    uint32_t era; /* 0 until this process has chosen one */
    uint32_t forks_under_way;
    bool is_inherited; /* set before a fork, so that the child sees whether it was wiped */
} ProcessLocal;

extern ProcessLocal *process_local HIDDEN;

/* Counts skipped locks too, so that a signal handler knows when it has interrupted libmm. */
extern THREAD_LOCAL unsigned locks_held;

void locks_start(void);
uint32_t lock_current_era(void);
bool lock_wait(Lock *lock);
void lock_wake(Lock *lock);

static inline bool lock_swap(Lock *lock, uint32_t expected, uint32_t state) {
    return __atomic_compare_exchange_n(&lock->state, &expected, state, false, __ATOMIC_ACQUIRE,
                                       __ATOMIC_RELAXED);
}

/* Returns true if a thread of the parent process held the lock at the fork. */
static inline bool lock_acquire(Lock *lock) {
    locks_held++;
    COMPILER_FENCE();
    if (libc_is_single_threaded() && LOAD(lock->state) == LOCK_FREE)
        return false;
    uint32_t era = LOAD(process_local->era);
    return UNLIKELY(era == 0 || LOAD(process_local->forks_under_way) > 0 ||
                    !lock_swap(lock, LOCK_FREE, era)) &&
           lock_wait(lock);
}

/* Returns false at once if another thread of this process has the lock. */
bool lock_try(Lock *lock);

static inline void lock_release(Lock *lock) {
    if (LOAD(lock->state) != LOCK_FREE &&
        __atomic_exchange_n(&lock->state, LOCK_FREE, __ATOMIC_SEQ_CST) & LOCK_CONTENDED)
        lock_wake(lock);
    COMPILER_FENCE();
    locks_held--;
}

/* By a thread of this process. */
static inline bool lock_is_held(const Lock *lock) {
    uint32_t state = LOAD(lock->state);
    return state != LOCK_FREE && (state & ~(uint32_t)LOCK_CONTENDED) == LOAD(process_local->era);
}

/* Fork handlers. The first returns whether other threads' locks are worth waiting for, and the last
 * ends the era where the kernel does not. */
bool locks_before_fork(void);
void locks_after_fork_in_parent(void);
void locks_after_fork_in_child(void);

/* Waits briefly if another thread is forking. The caller holds no lock. */
void locks_yield_to_fork(void);

/* In this process or an ancestor. */
bool locks_have_seen_a_fork(void);

/* Lets a thread sleep until there is work. It reads the count, looks for work, and then waits. */
typedef struct Event {
    uint32_t count;
} Event;

static inline uint32_t event_count(const Event *event) {
    return LOAD_ACQUIRE(event->count);
}

/* Wakes all that wait. */
void event_signal(Event *event);

/* Returns at once if the count is no longer `seen`. UINT64_MAX is no limit. */
void event_wait(Event *event, uint32_t seen, uint64_t milliseconds);

/* Sleeps for a moment, with no system call but futex. */
void lock_nap(void);
