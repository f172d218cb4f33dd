#include "checks/step.h"

#include <errno.h>
#include <string.h>

#include "checks/context.h"
#include "checks/guards.h"
#include "checks/notes.h"

/* A step takes two signals, so past these the page stays open: for reading, until it is written.
 * So it does on a processor that cannot step. */
#define MOST_STEPS_ON_A_PAGE 10000
#define MOST_STEPS 1000000

static THREAD_LOCAL struct {
    const void *instruction;
    char *pages[4]; /* two operands may each straddle two */
    size_t page_count;
    uint64_t mask; /* the kernel's part of a sigset_t, which is all that a context has */
} step;

/* SIGTRAP is libmm's only while some thread is stepping. */
static Lock lock;
static size_t steppers;
static struct sigaction displaced;

static void leave_open(void) {
    static bool has_said_so;
    step.page_count = 0;
    if (options.is_under_tool && !__atomic_exchange_n(&has_said_so, true, __ATOMIC_RELAXED))
        tell_tool("doubt", "a page was left open after bad accesses, which may hide others", 0);
}

static void on_trap(int number, siginfo_t *info, void *context) {
    int saved_errno = errno;
    if (info->si_code == TRAP_TRACE && step.instruction) {
        /* An instruction with a repeat prefix would stop after every byte. */
        if (context_instruction(context) == step.instruction)
            leave_open();
        step_finish(context);
    } else if (displaced.sa_handler == SIG_DFL) {
        libc_sigaction(number, &displaced, NULL);
        (void)raise(number);
    } else if (displaced.sa_handler != SIG_IGN) {
        displaced.sa_sigaction(number, info, context);
    }
    errno = saved_errno;
}

static void count_stepper(int change) {
    struct sigaction action = {.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    sigfillset(&action.sa_mask);
    lock_acquire(&lock);
    if (steppers == 0)
        libc_sigaction(SIGTRAP, &action, &displaced);
    steppers += (size_t)change;
    if (steppers == 0)
        libc_sigaction(SIGTRAP, &displaced, NULL);
    lock_release(&lock);
}

/* No handler of the program's may run in between, but for the instruction's own faults. */
static void begin(ucontext_t *context) {
    static const int faults[] = {SIGTRAP, SIGSEGV, SIGBUS, SIGFPE, SIGILL};
    uint64_t mask = UINT64_MAX;
    for (size_t i = 0; i < COUNT_OF(faults); i++)
        mask &= ~((uint64_t)1 << (faults[i] - 1));
    memcpy(&step.mask, &context->uc_sigmask, sizeof mask);
    memcpy(&context->uc_sigmask, &mask, sizeof mask);
    step.instruction = context_instruction(context);
    step.page_count = 0;
    context_set_stepping(context, true);
    count_stepper(+1);
}

bool step_over(char *page, bool is_write, ucontext_t *context) {
    static size_t steps;
    size_t openings = guards_open(page, is_write);
    if (!CONTEXT_CAN_STEP || openings == 0 || openings > MOST_STEPS_ON_A_PAGE ||
        ATOMIC_ADD(steps, 1) > MOST_STEPS) {
        leave_open();
        return openings > 0;
    }
    if (!context_is_stepping(context))
        begin(context);
    if (step.page_count < COUNT_OF(step.pages))
        step.pages[step.page_count++] = page;
    return true;
}

void step_finish(ucontext_t *context) {
    if (!step.instruction || !context_is_stepping(context))
        return;
    while (step.page_count > 0)
        guards_close(step.pages[--step.page_count]);
    step.instruction = NULL;
    context_set_stepping(context, false);
    memcpy(&context->uc_sigmask, &step.mask, sizeof step.mask);
    count_stepper(-1);
}
