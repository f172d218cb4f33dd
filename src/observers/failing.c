#include "observers/failing.h"

#include "checks/findings.h"
#include "checks/notes.h"
#include "io/module.h"

static size_t calls;

/* The loader's calls do not count: how many it makes depends on what has been opened before, and
 * the checks open a library. In musl, the loader is all of libc. */
bool failing_count_call(Trace *trace) {
    if (LIBC_HAS_CALL_STACKS && module_is_loader(trace->caller))
        return false;
    size_t number = ATOMIC_ADD(calls, 1);
    if (options.lists_calls && LOAD(trace_origin(trace)->blocks) == 0)
        tell_tool("new stack", NULL, number);
    if (options.is_under_tool && number == options.fail_at)
        findings_report_refusal(trace_origin(trace));
    return number == options.fail_at || (options.fail_later_too && number > options.fail_at);
}

void failing_tell_of_calls(void) {
    if (options.is_under_tool && options.fail_at > 0)
        tell_tool("calls", NULL, LOAD(calls));
}
