#include "process/background.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>

#include "process/retention.h"

#define STACK_SIZE (256 * KIB)

static pthread_t thread;
static pthread_key_t starter_key;
static bool has_key;
Event background_wake_up;
static uint32_t era; /* in which it runs, or 0 */

static bool is_running(void) {
    return LOAD(era) == lock_current_era();
}

static void *run(void *after_work) {
    pthread_setname_np(pthread_self(), BACKGROUND_NAME);
    for (;;) {
        uint32_t seen = event_count(&background_wake_up);
        if (!is_running())
            return NULL;
        uint64_t milliseconds = retention_tend();
        ((void (*)(void))after_work)();
        event_wait(&background_wake_up, seen, milliseconds);
    }
}

static void set_running(bool runs) {
    STORE(era, runs ? lock_current_era() : 0);
    retention_set_clock(runs ? &background_wake_up : NULL);
}

/* It is joined, so that the exit handlers run on a thread of the program's. */
static void stop(void *unused) {
    (void)unused;
    if (!is_running())
        return;
    set_running(false);
    event_signal(&background_wake_up);
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_join(thread, NULL);
    pthread_setcancelstate(cancel_state, NULL);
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
        set_running(true);
        if (!create_thread((void *)after_work))
            set_running(false);
    }
    errno = saved_errno;
}
