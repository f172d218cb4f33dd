#include "checks/trap.h"

#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checks/context.h"
#include "checks/findings.h"
#include "checks/guards.h"
#include "checks/link.h"
#include "checks/step.h"
#include "io/module.h"
#include "traces/own_work.h"
#include "traces/spare_stack.h"

static struct sigaction displaced;

static struct sigaction *forwarded(void) {
    return IS_LINKED ? &mm_check_link.forwarded : &displaced;
}

/* Such as four of the widest vectors. */
#define LONGEST_READ_AHEAD 256

typedef struct Trapped {
    Known block;
    const char *address;
    ucontext_t *context;
} Trapped;

/* The unwinder would fault after a call through a bad pointer, so it starts from the caller. */
const Origin *trap_origin(void *context) {
    const char *frames[DEEPEST_TRACE + OWN_FRAMES];
    Stack stack = {.frames = frames};
    const void *instruction = context_instruction(context);
    own_work_begin();
    if (!context_has_no_code(context)) {
        stack_capture_at_fault(&stack, instruction);
    } else if (module_find_without_waiting(context_return_address(context), &(Module){0})) {
        context_leave_call(context);
        stack_capture_at_fault(&stack, context_instruction(context));
        context_enter_call(context, instruction);
        frames[0]--;
    }
    own_work_end();
    return origin_of(&stack);
}

static bool goes_on(void) {
    return options.on_error == ON_ERROR_REPORT;
}

/* libc's string functions round a pointer down, and ignore what comes before it. */
static const char *address_meant(const Trapped *trapped) {
    const char *start = trapped->block.record.address;
    bool is_just_before = trapped->block.freed_by && trapped->address < start &&
                          start - trapped->address < LONGEST_READ_AHEAD;
    return is_just_before && *context_verb(trapped->context) != 'w' &&
                   span_contains(module_code("libc.so"), context_instruction(trapped->context))
               ? start
               : trapped->address;
}

static void report(void *argument) {
    const Trapped *trapped = argument;
    findings_report_access(&trapped->block, address_meant(trapped), context_verb(trapped->context),
                           trap_origin(trapped->context));
    if (!goes_on())
        findings_summarize();
}

/* The program's signal stack may be too small for a report. A sampled thread has no spare one. */
static void report_on_own_stack(Trapped *trapped) {
    char *stack = spare_stack_exists() ? NULL : kernel_map(SPARE_STACK_SIZE);
    if (!stack) {
        spare_stack_run(report, trapped);
        return;
    }
    call_on_stack(trapped, report, stack + SPARE_STACK_SIZE);
    kernel_unmap(stack, SPARE_STACK_SIZE);
}

/* The instruction runs again, and this time the kernel ends the process there. */
static void let_it_kill(void) {
    libc_sigaction(SIGSEGV, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
}

/* A live block's own pages fault only if the program has protected them. */
static bool is_ours(const siginfo_t *info, const ucontext_t *context, Known *block) {
    char *address = info->si_addr;
    if (info->si_code <= 0 || locks_held > 0 || !guards_hold(address) ||
        context_has_no_code(context))
        return false;
    *block = guards_nearest(address);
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

/* Where the process ends, only the first thread to fault reports. The others fault again. */
static void on_fault(int number, siginfo_t *info, void *context) {
    static bool is_claimed;
    int saved_errno = errno;
    Known block;
    if (!is_ours(info, context, &block)) {
        step_finish(context);
        errno = saved_errno;
        forward(number, info, context);
        return;
    }
    if (goes_on() || !__atomic_exchange_n(&is_claimed, true, __ATOMIC_ACQUIRE)) {
        sigset_t all;
        sigfillset(&all);
        /* A handler of the program's would find the stack in use. The return undoes this. */
        syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, NULL, _NSIG / 8);
        own_work_begin();
        report_on_own_stack(&(Trapped){block, info->si_addr, context});
        own_work_end();
        bool is_write = *context_verb(context) != 'r';
        if (!goes_on() || !step_over(align_down(info->si_addr, page_size), is_write, context))
            let_it_kill();
    }
    errno = saved_errno;
}

void trap_unblock(void) {
    static THREAD_LOCAL bool has_done_so;
    if (LIKELY(has_done_so) || !options.is_under_tool)
        return;
    has_done_so = true;
    uint64_t faults = (uint64_t)1 << (SIGSEGV - 1);
    if (mm_check_link.trap)
        syscall(SYS_rt_sigprocmask, SIG_UNBLOCK, &faults, NULL, sizeof faults);
}

void trap_install(void) {
    if (!IS_LINKED || !mm_check_link.trap)
        libc_sigaction(SIGSEGV, NULL, forwarded());
    struct sigaction action = *forwarded();
    action.sa_sigaction = on_fault;
    action.sa_flags = (int)((unsigned)action.sa_flags & ~SA_RESETHAND) | SA_SIGINFO | SA_ONSTACK;
    libc_sigaction(SIGSEGV, &action, NULL);
    if (IS_LINKED)
        mm_check_link.trap = on_fault;
}
