#include "checks/trap.h"

#include <errno.h>
#include <ucontext.h>

#include "checks/careful.h"
#include "checks/findings.h"
#include "checks/guards.h"
#include "checks/link.h"
#include "io/log.h"
#include "traces/own_work.h"

/* The program's signal stack may be too small for a report. */
#define REPORT_STACK (256 * KIB)

static struct sigaction displaced;

static struct sigaction *forwarded(void) {
    return IS_LINKED ? &mm_check_link.forwarded : &displaced;
}

#if defined(__x86_64__)
#define INSTRUCTION_OF(context) ((const void *)(context)->uc_mcontext.gregs[REG_RIP])
#define VERB_OF(context) ((context)->uc_mcontext.gregs[REG_ERR] & 2 ? "write" : "read")
#else
#define INSTRUCTION_OF(context) ((const void *)(context)->uc_mcontext.pc)
#define VERB_OF(context) "access"
#endif

/* Only the first thread to fault reports. */
static bool is_claimed;
static struct {
    Known block;
    const char *address;
    const char *verb;
    Stack stack;
    ucontext_t contexts[2];
} trapped;

static void report(void) {
    findings_report_access(&trapped.block, trapped.address, trapped.verb,
                           origin_of(&trapped.stack));
    findings_summarize();
    if (IS_LINKED)
        log_message(NOTE "stopped");
}

static void report_on_own_stack(void) {
    char *stack = kernel_map(REPORT_STACK);
    if (!stack || getcontext(&trapped.contexts[1]) != 0) {
        report();
        return;
    }
    trapped.contexts[1].uc_stack = (stack_t){.ss_sp = stack, .ss_size = REPORT_STACK};
    trapped.contexts[1].uc_link = &trapped.contexts[0];
    makecontext(&trapped.contexts[1], report, 0);
    swapcontext(&trapped.contexts[0], &trapped.contexts[1]);
}

/* The instruction runs again, and this time the kernel ends the process there. */
static void let_it_kill(void) {
    __sigaction(SIGSEGV, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
}

/* A live block's own pages fault only if the program has protected them. */
static bool is_ours(const siginfo_t *info, Known *block) {
    char *address = info->si_addr;
    if (info->si_code <= 0 || locks_held > 0 || !guards_hold(address))
        return false;
    *block = registry_nearest(address);
    const Record *record = &block->record;
    Span pages = {align_down(record->address, page_size),
                  align_up(record->address + record->size, page_size)};
    return block->freed_by || !span_contains(pages, address);
}

static void forward(int number, siginfo_t *info, void *context) {
    struct sigaction action = *forwarded();
    bool was_sent = info->si_code <= 0;
    if (action.sa_handler == SIG_IGN && was_sent)
        return;
    if (action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN) {
        let_it_kill();
        if (was_sent)
            (void)raise(number);
        return;
    }
    if (action.sa_flags & SA_RESETHAND)
        forwarded()->sa_handler = SIG_DFL;
    if (action.sa_flags & SA_SIGINFO)
        action.sa_sigaction(number, info, context);
    else
        action.sa_handler(number);
}

static void on_fault(int number, siginfo_t *info, void *context) {
    int saved_errno = errno;
    Known block;
    if (!is_ours(info, &block)) {
        errno = saved_errno;
        forward(number, info, context);
    } else if (!__atomic_exchange_n(&is_claimed, true, __ATOMIC_ACQUIRE)) {
        trapped.block = block;
        trapped.address = info->si_addr;
        trapped.verb = VERB_OF((ucontext_t *)context);
        own_work_begin();
        stack_capture_at_fault(&trapped.stack, INSTRUCTION_OF((ucontext_t *)context));
        report_on_own_stack();
        own_work_end();
        let_it_kill();
    }
}

void trap_install(void) {
    __sigaction(SIGSEGV, NULL, forwarded());
    struct sigaction action = *forwarded();
    action.sa_sigaction = on_fault;
    action.sa_flags = (int)((unsigned)action.sa_flags & ~SA_RESETHAND) | SA_SIGINFO | SA_ONSTACK;
    __sigaction(SIGSEGV, &action, NULL);
    if (IS_LINKED)
        mm_check_link.is_trapping = true;
}
