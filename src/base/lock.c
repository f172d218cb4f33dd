#include "base/lock.h"

#include <errno.h>
#include <limits.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* Most critical sections are shorter than a trip through the kernel. */
#define SPINS 100

#define NAP_NANOSECONDS 100000
#define COARSEST_TICK_MILLISECONDS 10

/* Ample for a forking thread to reach the kernel, unless it is waiting for this one. */
#define FORK_PATIENCE_NANOSECONDS 2000000

static ProcessLocal unwiped;
static uint32_t latest_era;
static bool has_seen_a_fork;
/* A bit for each fork that this thread is in, set if it is counted. A handler may nest them. */
static THREAD_LOCAL unsigned own_forks;

ProcessLocal *process_local = &unwiped;
THREAD_LOCAL unsigned locks_held;

/* The kernel wipes this page in a child, even after _Fork or a raw clone, which run no handlers. */
void locks_start(void) {
    ProcessLocal *page = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (page != MAP_FAILED && madvise(page, 1, MADV_WIPEONFORK) == 0)
        process_local = page;
}

uint32_t lock_current_era(void) {
    uint32_t none = 0;
    if (LOAD(process_local->era) == 0)
        __atomic_compare_exchange_n(&process_local->era, &none, ATOMIC_ADD(latest_era, 2), false,
                                    __ATOMIC_RELAXED, __ATOMIC_RELAXED);
    return LOAD(process_local->era);
}

static void futex(uint32_t *word, int operation, uint32_t value, const struct timespec *limit) {
    int saved_errno = errno;
    syscall(SYS_futex, word, operation, value, limit);
    errno = saved_errno;
}

bool locks_before_fork(void) {
    STORE(has_seen_a_fork, true);
    /* Or the page would be resident for nothing. */
    if (!libc_is_single_threaded() || LOAD(latest_era) != 0)
        STORE(process_local->is_inherited, true);
    /* A signal handler may fork in the middle of a call. */
    bool counts = !libc_is_single_threaded() && locks_held == 0;
    own_forks = own_forks << 1 | counts;
    if (counts)
        __atomic_add_fetch(&process_local->forks_under_way, 1, __ATOMIC_SEQ_CST);
    return counts;
}

void locks_after_fork_in_parent(void) {
    if (own_forks & 1 && ATOMIC_SUBTRACT(process_local->forks_under_way, 1) == 0)
        futex(&process_local->forks_under_way, FUTEX_WAKE_PRIVATE, INT_MAX, NULL);
    own_forks >>= 1;
}

/* If the page was wiped, an earlier handler's thread may have begun the new era already. If it
 * was not (before Linux 4.14, and under qemu-user), no such thread may allocate before this. */
void locks_after_fork_in_child(void) {
    own_forks = 0;
    if (LOAD(process_local->is_inherited)) {
        STORE(process_local->era, 0);
        STORE(process_local->forks_under_way, 0);
    }
}

bool locks_have_seen_a_fork(void) {
    return LOAD(has_seen_a_fork);
}

void locks_yield_to_fork(void) {
    uint32_t forks = LOAD(process_local->forks_under_way);
    if (forks == 0 || own_forks != 0)
        return;
    futex(&process_local->forks_under_way, FUTEX_WAIT_PRIVATE, forks,
          &(struct timespec){.tv_nsec = FORK_PATIENCE_NANOSECONDS});
    /* A large process takes longer to copy. This call only waits until that is done. */
    if (LOAD(process_local->forks_under_way) > 0)
        syscall(SYS_brk, 0);
}

static void pause_briefly(void) {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

bool lock_wait(Lock *lock) {
    uint32_t era = lock_current_era();
    uint32_t contended = era | LOCK_CONTENDED;
    for (int spin = 0;; spin += spin < SPINS) {
        if (locks_held == 1 && LOAD(process_local->forks_under_way) > 0 && !lock_is_held(lock)) {
            if (spin == SPINS) /* it may have been woken in another's place */
                lock_wake(lock);
            locks_yield_to_fork();
        }
        uint32_t seen = LOAD(lock->state);
        if ((seen | LOCK_CONTENDED) != contended) {
            if (lock_swap(lock, seen, spin < SPINS ? era : contended))
                return seen != LOCK_FREE;
        } else if (spin < SPINS) {
            pause_briefly();
        } else if (lock_swap(lock, seen, contended)) {
            futex(&lock->state, FUTEX_WAIT_PRIVATE, contended, NULL);
        }
    }
}

bool lock_try(Lock *lock) {
    if (locks_held == 0)
        locks_yield_to_fork();
    uint32_t seen = __atomic_load_n(&lock->state, __ATOMIC_SEQ_CST);
    bool is_alone = libc_is_single_threaded() && seen == LOCK_FREE;
    uint32_t era = is_alone ? LOCK_FREE : lock_current_era();
    locks_held++;
    COMPILER_FENCE();
    bool took =
        is_alone || ((seen & ~(uint32_t)LOCK_CONTENDED) != era && lock_swap(lock, seen, era));
    locks_held -= !took;
    return took;
}

void lock_wake(Lock *lock) {
    futex(&lock->state, FUTEX_WAKE_PRIVATE, 1, NULL);
}

void lock_nap(void) {
    uint32_t never_woken = 0;
    futex(&never_woken, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){.tv_nsec = NAP_NANOSECONDS});
}

void event_signal(Event *event) {
    __atomic_add_fetch(&event->count, 1, __ATOMIC_RELEASE);
    futex(&event->count, FUTEX_WAKE_PRIVATE, INT_MAX, NULL);
}

/* A little longer, since the caller's clock is coarser than the kernel's. */
void event_wait(Event *event, uint32_t seen, uint64_t milliseconds) {
    uint64_t ample = milliseconds + COARSEST_TICK_MILLISECONDS;
    struct timespec limit = {(time_t)(ample / 1000), (long)(ample % 1000) * 1000000};
    futex(&event->count, FUTEX_WAIT_PRIVATE, seen, milliseconds == UINT64_MAX ? NULL : &limit);
}
