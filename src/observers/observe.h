/* The process heap with everything that watches or alters single calls: counts, limit, injected
 * failure, fill, the profile, the checks and Valgrind. Calls come this way only when one of those
 * is on. */
#pragma once

#include "process/process.h"
#include "traces/origins.h"

/* Which fast paths the options need bypassed. */
Diversion observe_diversion(void);

/* Whether all that they need of most allocations is that they are counted down in `locals`. */
bool observe_only_samples(void);

/* As in process.h and resize.h. */
void *observed_allocate(const Request *request, Trace trace);
void *observed_reallocate(void *p, Found found, size_t size, Trace trace);
Fault observed_free(void *p, Trace trace);
