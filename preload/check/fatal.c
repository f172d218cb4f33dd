#include "preload/check/fatal.h"

#include <errno.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "checks/careful.h"
#include "checks/link.h"

#define RETRY_NANOSECONDS 50000
#define MOST_RETRIES 100000

static bool is_request_to_end(int number) {
    return number == SIGTERM || number == SIGINT || number == SIGHUP || number == SIGPIPE ||
           number == SIGALRM;
}

bool fatal_is_watched(int number) {
    bool is_crash = number == SIGSEGV || number == SIGBUS || number == SIGFPE || number == SIGILL ||
                    number == SIGABRT;
    return mm_check_link.at_crash && (is_crash || is_request_to_end(number));
}

/* Has the signal sent again in a moment. */
static bool put_off(int number) {
    static THREAD_LOCAL struct {
        int id;
        pid_t pid; /* a child inherits none */
        int number;
    } timer;
    static size_t retries;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = number};
    if (timer.pid != getpid() || timer.number != number) {
        if (syscall(SYS_timer_create, CLOCK_MONOTONIC, &event, &timer.id) != 0)
            return false;
        timer.pid = getpid();
        timer.number = number;
    }
    struct itimerspec soon = {.it_value.tv_nsec = RETRY_NANOSECONDS};
    return ATOMIC_ADD(retries, 1) < MOST_RETRIES &&
           syscall(SYS_timer_settime, timer.id, 0, &soon, NULL) == 0;
}

/* Returns whether the process is to end now. `timeout`, for one, sends its signal twice. */
static bool check_before_ending(int number, void *context) {
    static pid_t claimed_by;
    pid_t pid = getpid();
    if (LOAD(claimed_by) == pid || (mm_check_link.is_busy() && put_off(number)) ||
        __atomic_exchange_n(&claimed_by, pid, __ATOMIC_RELAXED) == pid)
        return false;
    mm_check_link.at_termination(context);
    return true;
}

static void on_fatal_signal(int number, siginfo_t *info, void *context) {
    int saved_errno = errno;
    bool is_request = is_request_to_end(number);
    if (!is_request)
        mm_check_link.at_crash(info, context);
    if (!is_request || check_before_ending(number, context)) {
        libc_sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
        /* The mask that comes back with the context may block it, as after sigsuspend. */
        sigdelset(&((ucontext_t *)context)->uc_sigmask, number);
        /* A fault comes again by itself. */
        if (is_request || info->si_code <= 0)
            (void)raise(number);
    }
    errno = saved_errno;
}

const struct sigaction *fatal_action(void) {
    static struct sigaction action = {.sa_sigaction = on_fatal_signal,
                                      .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
    sigfillset(&action.sa_mask);
    return &action;
}

sighandler_t fatal_hidden(sighandler_t handler) {
    return (void *)handler == (void *)on_fatal_signal ? SIG_DFL : handler;
}

/* A program's default is replaced by way of the wrapper in signals.c. */
__attribute__((constructor)) static void watch_defaults(void) {
    struct sigaction current;
    for (int number = 1; number <= SIGTERM; number++)
        if (fatal_is_watched(number) && sigaction(number, NULL, &current) == 0 &&
            current.sa_handler == SIG_DFL)
            sigaction(number, &current, NULL);
}
