/* Stops the other threads, and knows which parts of the stacks are dead. */
#pragma once

#include "base/common.h"

/* Call this in any thread that allocates, so that its stack is recognised once it has ended. */
void stacks_note_thread(void);

/* Before the locks are taken. False when there is no memory. */
bool stacks_prepare(void);

/* Each thread leaves its registers on its stack. Returns how many could not be stopped. Call it
 * after careful_begin, and only when the process is about to end. */
size_t stacks_stop_others(char *own_stack_pointer);
void stacks_resume_others(void);

/* Where the live part of this mapping starts, if it is one thread's stack. */
char *stacks_live_start(Span mapping);

/* The threads' stack pointers, which keep a stack that is a block of the heap. */
Span stacks_pointers(void);
