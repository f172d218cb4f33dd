/* Hides two kinds of handler from the program: those of fatal.h, and libmm's for SIGSEGV, which
 * stays in place and calls what the program installs. */
#include <poll.h>
#include <pthread.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <unistd.h>

#include "checks/careful.h"
#include "checks/link.h"
#include "preload/check/fatal.h"
#include "preload/check/next.h"

DEFINE_NEXT(signal)
DEFINE_NEXT(sysv_signal)
DEFINE_NEXT(sigprocmask)
DEFINE_NEXT(pthread_sigmask)
DEFINE_NEXT(sigsuspend)
DEFINE_NEXT(ppoll)
DEFINE_NEXT(pselect)
DEFINE_NEXT(epoll_pwait)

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
    return number == SIGSEGV && mm_check_link.trap;
}

/* libmm's handler takes on the mask and the stack that the program wants for its own. */
static void exchange(const struct sigaction *action, struct sigaction *old) {
    struct sigaction before = mm_check_link.forwarded;
    if (action && own_pid != 0 && own_pid != getpid()) {
        libc_sigaction(SIGSEGV, action, NULL);
    } else if (action) {
        struct sigaction actual = {.sa_sigaction = mm_check_link.trap, .sa_mask = action->sa_mask};
        actual.sa_flags = (action->sa_flags & (SA_ONSTACK | SA_NODEFER | SA_RESTART)) | SA_SIGINFO;
        mm_check_link.forwarded = *action;
        libc_sigaction(SIGSEGV, &actual, NULL);
    }
    if (old)
        *old = before;
}

static bool asks_for_watched_default(int number, sighandler_t handler) {
    return fatal_hidden(handler) == SIG_DFL && fatal_is_watched(number);
}

EXPORT int sigaction(int number, const struct sigaction *action, struct sigaction *old) {
    if (action && asks_for_watched_default(number, action->sa_handler))
        action = fatal_action();
    /* As below, for a fault in the program's handler of another signal. */
    struct sigaction sparing;
    if (action && number != SIGSEGV && action != fatal_action() && is_trapped(SIGSEGV)) {
        sparing = *action;
        sigdelset(&sparing.sa_mask, SIGSEGV);
        action = &sparing;
    }
    if (is_trapped(number))
        exchange(action, old);
    else if (libc_sigaction(number, action, old) != 0)
        return -1;
    if (old && fatal_hidden(old->sa_handler) != old->sa_handler)
        *old = (struct sigaction){.sa_handler = SIG_DFL};
    return 0;
}

static sighandler_t set_handler(int number, sighandler_t handler, __typeof__(signal) *next,
                                unsigned flags) {
    if (!is_trapped(number) && !asks_for_watched_default(number, handler))
        return fatal_hidden(next(number, handler));
    struct sigaction old = {.sa_handler = SIG_ERR};
    sigaction(number, &(struct sigaction){.sa_handler = handler, .sa_flags = (int)flags}, &old);
    return old.sa_handler;
}

EXPORT sighandler_t signal(int number, sighandler_t handler) {
    return set_handler(number, handler, next_signal(), SA_RESTART);
}

EXPORT sighandler_t sysv_signal(int number, sighandler_t handler) {
    return set_handler(number, handler, next_sysv_signal(), SA_RESETHAND | SA_NODEFER);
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

/* A handler that ends one of these waits runs with its mask. */
#define SPARING(set) sparing_faults(SIG_SETMASK, set, &(sigset_t){{0}})

EXPORT int sigsuspend(const sigset_t *set) {
    return next_sigsuspend()(SPARING(set));
}

EXPORT int ppoll(struct pollfd *files, nfds_t count, const struct timespec *timeout,
                 const sigset_t *set) {
    return next_ppoll()(files, count, timeout, SPARING(set));
}

EXPORT int pselect(int count, fd_set *readable, fd_set *writable, fd_set *exceptional,
                   const struct timespec *timeout, const sigset_t *set) {
    return next_pselect()(count, readable, writable, exceptional, timeout, SPARING(set));
}

EXPORT int epoll_pwait(int epoll, struct epoll_event *events, int most, int timeout,
                       const sigset_t *set) {
    return next_epoll_pwait()(epoll, events, most, timeout, SPARING(set));
}
