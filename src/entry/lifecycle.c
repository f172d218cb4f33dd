#include "entry/lifecycle.h"

#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>

#include "base/log.h"
#include "memory/kernel.h"
#include "observers/dump.h"
#include "observers/leaks.h"
#include "observers/observe.h"
#include "observers/own_work.h"
#include "observers/stats.h"
#include "observers/tracker.h"
#include "threads/arena.h"

Route route;
bool standard_names_are_ours;

/* glibc exports these, but no header declares them. */
void _IO_list_lock(void);
void _IO_list_unlock(void);
void _IO_list_resetlock(void);

static THREAD_LOCAL bool holds_stream_list;

static bool reports_at_exit(void) {
    return options.stats || options.leaks || profile_path.pattern || snapshot_path.pattern;
}

/* If they are not, glibc's malloc has the break. Comparing addresses would not tell: in a program
 * that is not position-independent, &malloc is a stub. */
static bool is_the_process_malloc(void) {
    malloc_usable_size(NULL);
    return LOAD(standard_names_are_ours);
}

static Route choose_route(Diversion diversion) {
    if (diversion == DIVERT_NOTHING)
        return ROUTE_PLAIN;
    return diversion == DIVERT_MALLOC && !options.fail_at ? ROUTE_SAMPLED : ROUTE_OBSERVED;
}

COLD void lifecycle_start(void) {
    int saved_errno = errno;
    kernel_start();
    options_load();
    if (annotate_is_wanted()) {
        /* memcheck needs a header between blocks, and freed blocks that are really free. */
        options.under_valgrind = options.core_mode = true;
        options.huge_pages = false;
    }
    /* Fill would have to rewrite the slack at every step, and a limit would count it. */
    options.realloc_has_slack =
        !options.core_mode && options.fill == FILL_NONE && options.limit == NO_LIMIT;
    if (reports_at_exit())
        log_save_stderr();
    arena_start(is_the_process_malloc());
    threads_start(observe_diversion());
    route = choose_route(observe_diversion());
    errno = saved_errno;
}

static void before_fork(void) {
    holds_stream_list = !__libc_single_threaded;
    if (!holds_stream_list)
        return;
    /* fork takes this lock after the handlers. By then its holder could be waiting for a stream
     * whose holder is waiting for one of ours. */
    _IO_list_lock();
    dump_hold_for_fork();
    threads_hold_for_fork();
    tracker_hold_for_fork();
}

static void after_fork_in_parent(void) {
    lock_release_after_fork();
    if (holds_stream_list)
        _IO_list_unlock();
}

static void after_fork_in_child(void) {
    threads_after_fork_in_child();
    lock_release_after_fork();
    if (holds_stream_list)
        _IO_list_resetlock();
    dump_after_fork_in_child();
}

/* The library is linked with -z initfirst, so its fork handlers are the first to be registered, and
 * its locks the last to be taken. Other handlers can then allocate, or wait for threads that do. */
__attribute__((constructor(101))) static void on_load(void) {
    started_route();
    own_work_begin();
    pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
    own_work_end();
    dump_listen_for_signal();
}

static void write_reports(int status, void *unused) {
    (void)status;
    (void)unused;
    log_enter_exit();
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
