#include "entry/lifecycle.h"

#include <errno.h>
#include <pthread.h>

#include "checks/checks.h"
#include "checks/link.h"
#include "checks/stacks.h"
#include "entry/attachment.h"
#include "entry/caller.h"
#include "entry/check_hooks.h"
#include "entry/ending.h"
#include "io/module.h"
#include "memory/kernel.h"
#include "mm.h"
#include "observers/dump.h"
#include "observers/observe.h"
#include "observers/recording.h"
#include "options/paths.h"
#include "process/background.h"
#include "process/fork.h"
#include "traces/generation.h"
#include "traces/own_work.h"
#include "traces/spare_stack.h"

Route route;

/* Its cache has just been emptied, which may have shown a fault. */
static void at_thread_end(void) {
    static const CallSite site = {.function = "pthread_exit", .is_standard = true};
    finish_call((Caller){&site, __builtin_return_address(0)});
}

static void after_background_work(void) {
    static const CallSite site = {.function = "free", .is_standard = true};
    if (LOAD(beacon.orders.any))
        attachment_serve();
    report_late_fault((Caller){&site, __builtin_return_address(0)});
}

void lifecycle_choose_route(void) {
    STORE(route, observe_diversion() == DIVERT_NOTHING ? ROUTE_PLAIN : ROUTE_OBSERVED);
}

COLD void lifecycle_start(void) {
    int saved_errno = errno;
    kernel_start();
    locks_start();
    char **environment = options_load();
    if (IS_LINKED)
        mm_check_link.configure(environment, &options);
    if (annotate_is_wanted()) {
        /* memcheck needs a header between blocks, and freed blocks that are really free. */
        options.under_valgrind = options.core_mode = true;
        options.huge_pages = HUGE_PAGES_OFF;
        options.check = CHECK_OFF;
    }
    /* Fill would have to rewrite the slack at every step, and a limit would count it. */
    options.realloc_has_slack =
        !options.core_mode && options.fill == FILL_NONE && options.limit == NO_LIMIT;
    if (options.check || options.leaks)
        checks_start();
    ending_prepare();
    check_hooks_start();
    if (recording_path.pattern)
        recording_start();
    retention_start();
    threads_start(observe_diversion(), at_thread_end);
    beacon_start(MM_VERSION);
    lifecycle_choose_route();
    errno = saved_errno;
}

/* A signal handler may have forked in the middle of a call, which goes on in the child. */
static void start_background_if_asked(void) {
    if (!options.background || locks_held > 0)
        return;
    own_work_begin();
    background_start(after_background_work);
    own_work_end();
}

static void after_fork_in_child(void) {
    locks_after_fork_in_child();
    chunks_after_fork_in_child();
    generation++;
    if (!libc_is_single_threaded())
        loader_lock_may_be_lost = true;
    checks_after_fork_in_child();
    ending_prepare();
    check_hooks_after_fork_in_child();
    dump_after_fork_in_child();
    attachment_after_fork_in_child();
    if (recording_path.pattern)
        recording_start();
    start_background_if_asked();
}

/* The library is linked with -z initfirst, so that this handler runs before any that allocates. */
__attribute__((constructor(101))) static void on_load(void) {
    started_route();
    own_work_begin();
    pthread_atfork(fork_prepare, locks_after_fork_in_parent, after_fork_in_child);
    if (options_trace_every_block()) {
        spare_stack_prepare();
        stacks_note_thread();
    }
    own_work_end();
    dump_listen_for_signal();
    start_background_if_asked();
}
