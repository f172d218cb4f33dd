/* Stops the other threads, for the search for leaks. */
#pragma once

#include <sys/types.h>

#include "checks/context.h"

typedef struct Stopped {
    pid_t tid;
    bool has_ended; /* as the main thread may have, and still be listed */
    Halt halt;      /* with no stack pointer if it could not be stopped */
    SleepingCall call;
} Stopped;

/* Before the locks are taken. False when there is no memory. */
bool stop_prepare(void);

/* Returns how many could not be stopped. Call it after careful_begin. */
size_t stop_others(Halt own);
void stop_resume_others(bool process_is_ending);

/* What stop_others found, the calling thread first. NULL past the last one. */
const Stopped *stop_thread(size_t index);

/* NULL if there is no such thread. */
const Stopped *stop_find(pid_t tid);
