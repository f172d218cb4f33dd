/* MM_FAIL: counts the program's allocations, and picks the ones that fail. */
#pragma once

#include "options/options.h"
#include "traces/origins.h"

/* Once for each call, while the option is on. */
bool failing_count_call(Trace *trace);

static inline bool failing_is_due(Trace *trace) {
    return UNLIKELY(options.fail_at > 0) && failing_count_call(trace);
}

/* For mm-check, at the end of a process or of a program. */
void failing_tell_of_calls(void);
