#include "entry/check_hooks.h"

#include <unistd.h>

#include "checks/checker.h"
#include "checks/checks.h"
#include "checks/context.h"
#include "checks/findings.h"
#include "checks/link.h"
#include "checks/stacks.h"
#include "checks/trap.h"
#include "entry/ending.h"
#include "io/elf.h"
#include "observers/failing.h"
#include "observers/reports.h"
#include "traces/own_work.h"
#include "traces/spare_stack.h"

/* Not that of a child of vfork, which must leave its parent's memory alone. */
static pid_t own_pid;

static COLD void at_abrupt_exit(const void *exit_function) {
    if (getpid() == own_pid)
        ending_finish((Occasion){.function = exit_function});
}

/* The heap is about to vanish. Nothing counts as a leak then. */
static COLD void at_exec(void) {
    if (getpid() == own_pid && locks_held == 0) {
        checks_conclude();
        failing_tell_of_calls();
        late_fault.fault = FAULT_NONE;
    }
}

static bool is_busy(void) {
    return locks_held > 0 || in_own_work() || ending_is_under_way();
}

/* As own work, this keeps off the thread's cache, which the signal may have interrupted. */
static COLD void at_termination(void *context) {
    if (getpid() != own_pid)
        return;
    own_work_begin();
    ending_finish((Occasion){.context = context});
    own_work_end();
}

typedef struct Crash {
    const siginfo_t *info;
    void *context;
} Crash;

static COLD void report_crash(void *argument) {
    const Crash *crash = argument;
    const void *address = crash->info->si_code > 0 ? crash->info->si_addr : NULL;
    int number = crash->info->si_signo;
    bool is_access = crash->info->si_code > 0 && (number == SIGSEGV || number == SIGBUS) &&
                     !context_has_no_code(crash->context);
    findings_report_crash(number, address, is_access ? context_verb(crash->context) : NULL,
                          trap_origin(crash->context));
    own_work_begin();
    at_exec();
    own_work_end();
}

static COLD void at_crash(const siginfo_t *info, void *context) {
    if (getpid() == own_pid && !is_busy())
        spare_stack_run(report_crash, &(Crash){info, context});
}

typedef struct Question {
    const void *called_function;
    bool is_any_lost;
} Question;

static COLD void answer(void *argument) {
    Question *question = argument;
    question->is_any_lost =
        reports_print(false, options.leaks,
                      (Occasion){.function = question->called_function, .program_goes_on = true});
}

static COLD bool report_leaks(const void *called_function) {
    Question question = {called_function, false};
    spare_stack_run(answer, &question);
    return question.is_any_lost;
}

static void own_work(bool begins) {
    if (begins)
        own_work_begin();
    else
        own_work_end();
}

/* The first stack that is taken does it. */
static void load_unwinder(void) {
    trace_origin(&(Trace){.caller = (const void *)load_unwinder});
}

static void fill_in_link(void) {
    mm_check_link.own_work = own_work;
    mm_check_link.at_exit = at_abrupt_exit;
    mm_check_link.at_exec = at_exec;
    if (!options_trace_every_block())
        return;
    mm_check_link.load_unwinder = load_unwinder;
    mm_check_link.at_thread_start = stacks_note_thread;
    mm_check_link.begin_release = stacks_begin_release;
    mm_check_link.end_release = stacks_end_release;
    mm_check_link.is_busy = is_busy;
    mm_check_link.at_termination = at_termination;
    mm_check_link.at_crash = at_crash;
    mm_check_link.report_leaks = report_leaks;
    mm_check_link.ignore_block = checked_ignore_block;
    mm_check_link.ignore_from_now = checked_ignore_from_now;
    mm_check_link.function_of_program = elf_function_of_program;
}

AT_START void check_hooks_start(void) {
    if (!IS_LINKED)
        return;
    own_pid = getpid();
    fill_in_link();
}

AT_START bool check_hooks_are_anothers(void) {
    return IS_LINKED && mm_check_link.at_exit != at_abrupt_exit;
}

AT_START void check_hooks_after_fork_in_child(void) {
    if (!IS_LINKED || check_hooks_are_anothers())
        return;
    own_pid = getpid();
    mm_check_link.after_fork_in_child();
}
