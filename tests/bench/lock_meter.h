/* Measures the CPU time spent under each lock. One thread at a time can spend it, so all CPU time
 * over that time is the most cores that the program could keep busy: the lock's *ceiling*.
 *
 * A front end reports the locks: libmm's (metered_libmm.c) or pthread's (metered_mutexes.c). */
#pragma once

#include "base/common.h"

/* For the program, which calls both while no lock is in use. They are NULL without a meter. */
__attribute__((weak)) void meter_start(void);

/* Prints a heading and a row for each lock, the hottest first, with tabs between the columns. */
__attribute__((weak)) void meter_report(size_t calls);

/* What a thread does between these counts nowhere. They nest. */
HIDDEN void meter_pause(void);
HIDDEN void meter_resume(void);

/* These need a pause, and the lock itself, which also guards the meter's record of it. */
HIDDEN void meter_acquired(const void *lock, const char *file);
HIDDEN void meter_releasing(const void *lock);

/* The front end defines this. `file` is the last that it gave for the lock. */
HIDDEN void meter_print_name(const void *lock, const char *file);
