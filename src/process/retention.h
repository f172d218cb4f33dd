/* Decides how much free memory the process keeps, and gives the rest back. This runs at the end of
 * the calls that free and allocate, so an idle process has already shrunk and no thread is needed.
 * The caller holds no lock. */
#pragma once

#include "memory/kernel.h"
#include "memory/ledger.h"

#define NO_TRIM_THRESHOLD SIZE_MAX
#define NEVER_TRIM (SIZE_MAX / 8)
#define NEVER UINT64_MAX

void retention_start(void);

/* As MM_RETAIN would have. A process that has slabs keeps them. */
void retention_set_bound(size_t bytes);

/* mallopt(M_TRIM_THRESHOLD). */
extern size_t trim_threshold HIDDEN;
void retention_set_trim_threshold(size_t bytes);

/* When memory may next lapse, in milliseconds, if calls have to look out for that. */
extern uint64_t retention_deadline HIDDEN;

extern Lock lapse_lock HIDDEN;

static inline bool retention_is_due(void) {
    uint64_t deadline = LOAD(retention_deadline);
    return ledger_has_changed || (UNLIKELY(deadline != NEVER) && kernel_milliseconds() >= deadline);
}

void retention_enforce(void);

/* From now on a thread of this process calls retention_tend, in time and whenever the event is
 * signalled; or with NULL, none does. */
void retention_set_clock(Event *wake_up);

/* Returns how long it may sleep, in milliseconds. */
uint64_t retention_tend(void);

/* The program has asked for all its free memory to go, and so will not need it again. */
void retention_forget(void);
