#include "base/lock.h"

#include <errno.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Most critical sections are shorter than a trip through the kernel. */
#define SPINS 100

/* The locks that this thread holds for a fork, newest first. The oldest points at itself. */
static THREAD_LOCAL Lock *held_for_fork;

static void futex(Lock *lock, int operation, int value) {
    int saved_errno = errno;
    syscall(SYS_futex, &lock->state, operation, value, NULL);
    errno = saved_errno;
}

static void pause_briefly(void) {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

bool lock_wait(Lock *lock) {
    if (held_for_fork && LOAD(lock->next_for_fork))
        return false;
    for (int spin = 0; spin < SPINS; spin++) {
        if (LOAD(lock->state) == LOCK_FREE && lock_try(lock))
            return true;
        pause_briefly();
    }
    while (__atomic_exchange_n(&lock->state, LOCK_CONTENDED, __ATOMIC_ACQUIRE) != LOCK_FREE)
        futex(lock, FUTEX_WAIT_PRIVATE, LOCK_CONTENDED);
    return true;
}

void lock_wake(Lock *lock) {
    futex(lock, FUTEX_WAKE_PRIVATE, 1);
}

void lock_hold_for_fork(Lock *lock) {
    if (!lock_acquire(lock))
        return;
    STORE(lock->next_for_fork, held_for_fork ? held_for_fork : lock);
    held_for_fork = lock;
}

void lock_release_after_fork(void) {
    while (held_for_fork) {
        Lock *lock = held_for_fork;
        held_for_fork = lock->next_for_fork == lock ? NULL : lock->next_for_fork;
        STORE(lock->next_for_fork, NULL);
        lock_release(lock, true);
    }
}
