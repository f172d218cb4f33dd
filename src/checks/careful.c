#include "checks/careful.h"

#include <setjmp.h>
#include <sys/syscall.h>
#include <unistd.h>

static const int faults[] = {SIGSEGV, SIGBUS};
static struct sigaction saved_actions[COUNT_OF(faults)];
static sigset_t saved_mask;
static THREAD_LOCAL sigjmp_buf *recovery;

static void on_fault(int number) {
    (void)number;
    if (recovery)
        siglongjmp(*recovery, 1);
}

/* The program's handlers for other signals may allocate, or wait for a stopped thread. */
void careful_begin(void) {
    struct sigaction action = {.sa_handler = on_fault, .sa_flags = SA_NODEFER | SA_ONSTACK};
    sigset_t others;
    sigfillset(&others);
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        libc_sigaction(faults[i], &action, &saved_actions[i]);
        sigdelset(&others, faults[i]);
    }
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &others, &saved_mask, _NSIG / 8);
}

void careful_end(void) {
    for (size_t i = 0; i < COUNT_OF(faults); i++)
        libc_sigaction(faults[i], &saved_actions[i], NULL);
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &saved_mask, NULL, _NSIG / 8);
}

bool careful_try(void (*work)(void *), void *argument) {
    sigjmp_buf here;
    sigjmp_buf *outer = recovery;
    if (sigsetjmp(here, 0) != 0) {
        recovery = outer;
        return false;
    }
    recovery = &here;
    COMPILER_FENCE();
    work(argument);
    COMPILER_FENCE();
    recovery = outer;
    return true;
}
