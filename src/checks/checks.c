#include "checks/checks.h"

#include "checks/checker.h"
#include "checks/findings.h"
#include "checks/notes.h"
#include "checks/own_memory.h"
#include "checks/pattern.h"
#include "checks/stacks.h"
#include "checks/trap.h"
#include "io/log.h"

void checks_start(void) {
    if (options.leaks)
        own_memory_watch();
    if (options.check && !pattern_start()) {
        log_message("MM_CHECK is ignored: there is no memory for it");
        options.check = CHECK_OFF;
    }
    if (options.check && options.check != CHECK_ON)
        trap_install();
}

AT_START void checks_after_fork_in_child(void) {
    if (!options.check && !options.leaks)
        return;
    findings_after_fork_in_child();
    stacks_after_fork_in_child();
    traffic = (Traffic){0};
}

static void tell_of_traffic(void) {
    registry_lock();
    Traffic seen = traffic;
    registry_unlock();
    Note note;
    note_begin(&note, "traffic");
    note_number(&note, "allocations", seen.allocations);
    note_number(&note, "guarded", seen.guarded);
    note_number(&note, "bytes_allocated", seen.bytes_allocated);
    note_number(&note, "frees", seen.frees);
    note_number(&note, "bytes_freed", seen.bytes_freed);
    note_send(&note);
}

bool checks_conclude(void) {
    size_t before = findings_count();
    if (options.check)
        checked_verify_all();
    findings_summarize();
    if (options.is_under_tool)
        tell_of_traffic();
    return findings_count() > before;
}
