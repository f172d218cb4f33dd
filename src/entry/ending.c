#include "entry/ending.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "checks/checks.h"
#include "checks/findings.h"
#include "checks/leaks.h"
#include "checks/link.h"
#include "io/log.h"
#include "observers/dump.h"
#include "observers/recording.h"
#include "observers/stats.h"
#include "options/paths.h"
#include "traces/own_work.h"

/* Not that of a child of vfork, which must leave its parent's memory alone. */
static pid_t own_pid;
static bool has_ended;

static bool may_print(void) {
    return options.stats || options.leaks || options.check || profile_path.pattern ||
           snapshot_path.pattern;
}

static bool ending_has_work(void) {
    return may_print() || recording_path.pattern;
}

static COLD void print_reports(const void *exit_function) {
    own_work_begin();
    Destination destination = log_open();
    Writer writer = {.fd = destination.fd};
    if (options.stats)
        stats_print(&writer);
    if (options.leaks)
        leaks_print(&writer, exit_function);
    writer_flush(&writer);
    log_close(destination);
    own_work_end();
}

static COLD void finish(const void *exit_function) {
    if (__atomic_exchange_n(&has_ended, true, __ATOMIC_RELAXED))
        return;
    log_enter_exit();
    if (locks_held > 0) {
        log_message("no report: a signal handler has called exit in the middle of an allocation");
        return;
    }
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &(int){0});
    bool has_found = checks_conclude();
    findings_summarize();
    dump_at_exit();
    if (recording_path.pattern)
        recording_finish();
    if (options.stats || options.leaks)
        print_reports(exit_function);
    if (IS_LINKED)
        log_message(NOTE "finished");
    if (has_found && options.on_error != ON_ERROR_REPORT) {
        (void)fcloseall(); /* unlike fflush, it does not wait for a thread that is reading */
        abort();
    }
}

static COLD void at_exit_handlers_end(int status, void *unused) {
    (void)status;
    (void)unused;
    finish((const void *)exit);
}

/* A handler that is registered now runs after all the destructors, which may still free. */
__attribute__((destructor)) static void on_unload(void) {
    own_work_begin();
    bool is_overdue = ending_has_work() && on_exit(at_exit_handlers_end, NULL) != 0;
    own_work_end();
    if (is_overdue)
        finish((const void *)exit);
}

static COLD void at_abrupt_exit(const void *exit_function) {
    if (getpid() == own_pid)
        finish(exit_function);
}

/* The heap is about to vanish. Nothing counts as a leak then. */
static COLD void at_exec(void) {
    if (getpid() == own_pid && locks_held == 0) {
        checks_conclude();
        findings_summarize();
        late_fault.fault = FAULT_NONE;
    }
}

void ending_prepare(void) {
    /* With the copy of stderr, a daemon would keep its caller's pipe open. The tools need none. */
    if (may_print() && !IS_LINKED)
        log_prepare_for_exit();
    if (IS_LINKED) {
        has_ended = false;
        own_pid = getpid();
        mm_check_link.log = log_message;
        mm_check_link.at_exit = at_abrupt_exit;
        mm_check_link.at_exec = at_exec;
        log_message(NOTE "started");
    }
}
