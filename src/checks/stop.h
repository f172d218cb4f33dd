/* Stops the other threads, for the search for leaks. */
#pragma once

#include <sys/types.h>

#include "base/common.h"

/* Before the locks are taken. False when there is no memory. */
bool stop_prepare(void);

/* Each thread leaves its registers on its stack. Returns how many could not be stopped. Call it
 * after careful_begin, and only when the process is about to end. */
size_t stop_others(char *own_stack_pointer);
void stop_resume_others(void);

/* What stop_others found. A thread counts as seen even if it could not be stopped. */
bool stop_has_seen(pid_t tid);
bool stop_found_main_ended(void);

/* An array, with NULL for a thread that did not stop. They keep a stack that is a heap block. */
Span stop_stack_pointers(void);
