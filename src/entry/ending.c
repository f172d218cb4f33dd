#include "entry/ending.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "checks/checks.h"
#include "checks/notes.h"
#include "entry/check_hooks.h"
#include "io/log.h"
#include "observers/dump.h"
#include "observers/failing.h"
#include "observers/recording.h"
#include "observers/reports.h"
#include "options/paths.h"
#include "traces/own_work.h"
#include "traces/spare_stack.h"

#define MOST_NAPS 30000 /* some seconds */

static bool has_ended;
static bool is_under_way;

static bool may_print(void) {
    return options.stats || ((options.leaks || options.check) && !options.is_under_tool) ||
           options.signal || profile_path.pattern || snapshot_path.pattern;
}

static bool ending_has_work(void) {
    return (may_print() || options.is_under_tool || recording_path.pattern) &&
           !check_hooks_are_anothers();
}

static COLD void conclude(void *argument) {
    const Occasion *occasion = argument;
    log_enter_exit();
    if (locks_held > 0) {
        const char *reason = "a signal handler has called exit in the middle of an allocation";
        if (options.is_under_tool)
            tell_tool("cut short", reason, 0);
        else
            log_message("no report: %s", reason);
        return;
    }
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &(int){0});
    bool has_found = checks_conclude();
    failing_tell_of_calls();
    dump_at_exit();
    if (recording_path.pattern)
        recording_finish();
    if (options.stats || options.leaks)
        reports_print(options.stats, options.leaks, *occasion);
    if (options.is_under_tool)
        tell_tool("finished", NULL, 0);
    if (has_found && options.on_error != ON_ERROR_REPORT) {
        libc_flush_idle_streams();
        abort();
    }
}

COLD void ending_finish(Occasion occasion) {
    static THREAD_LOCAL bool is_this_threads;
    if (__atomic_exchange_n(&has_ended, true, __ATOMIC_RELAXED)) {
        /* Or this thread's _exit would cut the other's report short. */
        for (size_t naps = 0; LOAD(is_under_way) && !is_this_threads && naps < MOST_NAPS; naps++)
            lock_nap();
        return;
    }
    is_this_threads = true;
    STORE(is_under_way, true);
    spare_stack_run(conclude, &occasion);
    STORE(is_under_way, false);
}

bool ending_is_under_way(void) {
    return LOAD(is_under_way);
}

static COLD void at_exit_handlers_end(int status, void *unused) {
    (void)status;
    (void)unused;
    ending_finish((Occasion){.function = (const void *)exit});
}

/* Other destructors may still free. */
__attribute__((destructor)) static void on_unload(void) {
    own_work_begin();
    bool is_overdue = ending_has_work() && !libc_run_after_destructors(at_exit_handlers_end);
    own_work_end();
    if (is_overdue)
        ending_finish((Occasion){.function = (const void *)exit});
}

void ending_prepare(void) {
    if (IS_LINKED)
        has_ended = is_under_way = false;
    /* With the copy of stderr, a daemon would keep its caller's pipe open. The tools need none. */
    if (may_print())
        log_prepare_for_exit();
}
