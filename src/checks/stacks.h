/* Knows each thread's stack, and which part of it is dead. Of a thread that it has not heard of,
 * and of a coroutine, all of the stack counts as live. */
#pragma once

#include <pthread.h>

#include "traces/origins.h"

/* Hold no lock. */
void stacks_note_thread(void);

/* The same within an allocation, which may have to leave it to a later one. */
void stacks_note_allocating_thread(const Origin *origin);

/* Before a thread is joined or detached, after which nobody can ask for its result; and then after
 * that call, when the thread's memory may be gone unless it has failed. */
void stacks_begin_release(pthread_t thread);
void stacks_end_release(bool has_failed);

void stacks_after_fork_in_child(void);

/* Before the locks are taken. False when there is no memory. */
bool stacks_prepare(void);

/* After stop_others. Visits the threads' registers and spare stacks, and finds the dead parts. */
void stacks_examine(void (*visit)(Span memory, void *context), void *context);

/* After stop_others. Visits the table of thread-local data of each thread but the main one that
 * still runs, or has been neither joined nor detached. */
void stacks_visit_unfinished(void (*visit)(const void *table, void *context), void *context);

/* The lowest dead part of a mapping that ends above `from`; empty, at its end, if there is none. */
Span stacks_next_dead(Span mapping, const char *from);
