#include "process/background.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>

#include "process/retention.h"

#define STACK_SIZE (256 * KIB)

static pthread_t thread;
static pthread_key_t starter_key;
static bool has_key;
static Lock at_work;
static uint32_t forks_under_way;

static void *run(void *after_work) {
    pthread_setname_np(pthread_self(), "libmm");
    for (;;) {
        uint32_t seen = event_count(&ledger.background_has_work);
        if (!ledger_has_background())
            return NULL;
        lock_acquire(&at_work);
        uint64_t milliseconds = LOAD(forks_under_way) > 0 ? NEVER : retention_tend();
        lock_release(&at_work);
        ((void (*)(void))after_work)();
        event_wait(&ledger.background_has_work, seen, milliseconds);
    }
}

/* It is joined, so that the exit handlers run on a thread of the program's. */
static void stop(void *unused) {
    (void)unused;
    if (!ledger_has_background())
        return;
    STORE(ledger.background_era, 0);
    event_signal(&ledger.background_has_work);
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_join(thread, NULL);
    pthread_setcancelstate(cancel_state, NULL);
    STORE(ledger.is_due, true);
    retention_enforce();
}

/* A program's thread-local variables come out of the stack, and may need a larger one. */
static bool create_thread(void *after_work) {
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, STACK_SIZE);
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&thread, &small, run, after_work);
    if (error == EINVAL)
        error = pthread_create(&thread, NULL, run, after_work);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&small);
    return error == 0;
}

void background_start(void (*after_work)(void)) {
    int saved_errno = errno;
    has_key = has_key || pthread_key_create(&starter_key, stop) == 0;
    if (has_key && pthread_setspecific(starter_key, &thread) == 0) {
        STORE(ledger.resting, 0);
        STORE(forks_under_way, 0);
        STORE(ledger.background_era, lock_current_era());
        if (!create_thread((void *)after_work))
            STORE(ledger.background_era, 0);
    }
    errno = saved_errno;
}

void background_before_fork(void) {
    ATOMIC_ADD(forks_under_way, 1);
    if (ledger_has_background() && locks_held == 0) {
        lock_acquire(&at_work);
        lock_release(&at_work);
    }
}

void background_after_fork_in_parent(void) {
    ATOMIC_SUBTRACT(forks_under_way, 1);
    if (ledger_has_background())
        event_signal(&ledger.background_has_work);
}
