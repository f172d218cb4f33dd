/* Keeps libmm's handler for SIGSEGV in place. What the program installs is called by that one. */
#include <pthread.h>
#include <unistd.h>

#include "checks/careful.h"
#include "checks/link.h"
#include "preload/check/next.h"

DEFINE_NEXT(signal)
DEFINE_NEXT(sysv_signal)
DEFINE_NEXT(sigprocmask)
DEFINE_NEXT(pthread_sigmask)

/* A child of vfork has handlers of its own, but shares this memory with its parent. */
static pid_t own_pid;

static void note_pid(void) {
    own_pid = getpid();
}

__attribute__((constructor)) static void follow_forks(void) {
    note_pid();
    pthread_atfork(NULL, NULL, note_pid);
}

static bool is_trapped(int number) {
    return number == SIGSEGV && mm_check_link.is_trapping;
}

/* libmm's handler takes on the mask and the stack that the program wants for its own. */
static void exchange(const struct sigaction *action, struct sigaction *old) {
    struct sigaction before = mm_check_link.forwarded;
    if (action && own_pid != 0 && own_pid != getpid()) {
        __sigaction(SIGSEGV, action, NULL);
    } else if (action) {
        struct sigaction actual;
        __sigaction(SIGSEGV, NULL, &actual);
        actual.sa_mask = action->sa_mask;
        actual.sa_flags = (action->sa_flags & (SA_ONSTACK | SA_NODEFER | SA_RESTART)) | SA_SIGINFO;
        mm_check_link.forwarded = *action;
        __sigaction(SIGSEGV, &actual, NULL);
    }
    if (old)
        *old = before;
}

EXPORT int sigaction(int number, const struct sigaction *action, struct sigaction *old) {
    if (!is_trapped(number))
        return __sigaction(number, action, old);
    exchange(action, old);
    return 0;
}

static sighandler_t exchange_handler(sighandler_t handler, unsigned flags) {
    struct sigaction old;
    exchange(&(struct sigaction){.sa_handler = handler, .sa_flags = (int)flags}, &old);
    return old.sa_handler;
}

EXPORT sighandler_t signal(int number, sighandler_t handler) {
    return is_trapped(number) ? exchange_handler(handler, SA_RESTART)
                              : next_signal()(number, handler);
}

EXPORT sighandler_t sysv_signal(int number, sighandler_t handler) {
    return is_trapped(number) ? exchange_handler(handler, SA_RESETHAND | SA_NODEFER)
                              : next_sysv_signal()(number, handler);
}

/* What `signal` means in strict ISO C. */
EXPORT sighandler_t __sysv_signal(int number, sighandler_t handler) {
    return sysv_signal(number, handler);
}

/* A fault while it is blocked would kill with no report. */
static const sigset_t *sparing_faults(int how, const sigset_t *set, sigset_t *copy) {
    if (!set || how == SIG_UNBLOCK || !is_trapped(SIGSEGV))
        return set;
    *copy = *set;
    sigdelset(copy, SIGSEGV);
    return copy;
}

EXPORT int sigprocmask(int how, const sigset_t *set, sigset_t *old) {
    sigset_t copy;
    return next_sigprocmask()(how, sparing_faults(how, set, &copy), old);
}

EXPORT int pthread_sigmask(int how, const sigset_t *set, sigset_t *old) {
    sigset_t copy;
    return next_pthread_sigmask()(how, sparing_faults(how, set, &copy), old);
}
