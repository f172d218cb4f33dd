#include "entry/lifecycle.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

#include "base/log.h"
#include "memory/kernel.h"
#include "observers/dump.h"
#include "observers/leaks.h"
#include "observers/observe.h"
#include "observers/own_work.h"
#include "observers/stats.h"
#include "process/retention.h"

Route route;

static bool reports_at_exit(void) {
    return options.stats || options.leaks || profile_path.pattern || snapshot_path.pattern;
}

static Route choose_route(Diversion diversion) {
    if (diversion == DIVERT_NOTHING)
        return ROUTE_PLAIN;
    return diversion == DIVERT_MALLOC && !options.fail_at ? ROUTE_SAMPLED : ROUTE_OBSERVED;
}

COLD void lifecycle_start(void) {
    int saved_errno = errno;
    kernel_start();
    locks_start();
    options_load();
    if (annotate_is_wanted()) {
        /* memcheck needs a header between blocks, and freed blocks that are really free. */
        options.under_valgrind = options.core_mode = true;
        options.huge_pages = HUGE_PAGES_OFF;
    }
    /* Fill would have to rewrite the slack at every step, and a limit would count it. */
    options.realloc_has_slack =
        !options.core_mode && options.fill == FILL_NONE && options.limit == NO_LIMIT;
    if (reports_at_exit())
        log_prepare_for_exit();
    ledger_start();
    threads_start(observe_diversion(), retention_enforce);
    route = choose_route(observe_diversion());
    errno = saved_errno;
}

static void after_fork_in_child(void) {
    lock_end_era();
    if (reports_at_exit())
        log_prepare_for_exit();
    dump_after_fork_in_child();
}

/* The library is linked with -z initfirst, so that this handler runs before any that allocates. */
__attribute__((constructor(101))) static void on_load(void) {
    started_route();
    own_work_begin();
    pthread_atfork(NULL, NULL, after_fork_in_child);
    own_work_end();
    dump_listen_for_signal();
}

static void write_reports(int status, void *unused) {
    (void)status;
    (void)unused;
    log_enter_exit();
    if (locks_held > 0) {
        log_message("no report: a signal handler has called exit in the middle of an allocation");
        return;
    }
    own_work_begin();
    if (options.stats || options.leaks) {
        Destination destination = log_open();
        Writer writer = {.fd = destination.fd};
        if (options.stats)
            stats_print(&writer);
        if (options.leaks)
            leaks_print(&writer);
        writer_flush(&writer);
        log_close(destination);
    }
    own_work_end();
    dump_at_exit();
}

/* A handler that is registered now runs after all the destructors, which may still free. */
__attribute__((destructor)) static void on_unload(void) {
    own_work_begin();
    bool is_overdue = reports_at_exit() && on_exit(write_reports, NULL) != 0;
    own_work_end();
    if (is_overdue)
        write_reports(0, NULL);
}
