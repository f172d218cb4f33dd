/* A futex lock that costs nothing in a single-threaded process, and that fork can hold.
 *
 * Locks are taken in this order: the dump lock, the thread list, a thread's slabs, the orphaned
 * slabs, the arena table, the heap registry, a heap, the address map. The huge-block table and the
 * tracker are leaves. */
#pragma once

#include <sys/single_threaded.h>

#include "base/common.h"

enum { LOCK_FREE, LOCK_TAKEN, LOCK_CONTENDED };

typedef struct Lock {
    uint32_t state;
    struct Lock *next_for_fork; /* not NULL while a fork holds this lock */
} Lock;

bool lock_wait(Lock *lock);
void lock_wake(Lock *lock);

/* Gives up at once if another thread has the lock. */
static inline bool lock_try(Lock *lock) {
    uint32_t expected = LOCK_FREE;
    return __atomic_compare_exchange_n(&lock->state, &expected, LOCK_TAKEN, false, __ATOMIC_ACQUIRE,
                                       __ATOMIC_RELAXED);
}

/* Returns whether the lock was really taken. Pass that to lock_release: the process may gain a
 * thread in between. */
static inline bool lock_acquire(Lock *lock) {
    return !__libc_single_threaded && (lock_try(lock) || lock_wait(lock));
}

static inline void lock_release(Lock *lock, bool held) {
    if (held && __atomic_exchange_n(&lock->state, LOCK_FREE, __ATOMIC_RELEASE) == LOCK_CONTENDED)
        lock_wake(lock);
}

/* Holds the lock until lock_release_after_fork. Meanwhile the forking thread passes through it,
 * because other fork handlers may allocate. */
void lock_hold_for_fork(Lock *lock);
void lock_release_after_fork(void);
