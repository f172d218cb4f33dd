/* Knows which parts of the threads' stacks are dead. */
#pragma once

#include "base/common.h"

/* Call this in any thread that allocates, so that its stack is recognised once it has ended. */
void stacks_note_thread(void);

/* Before the locks are taken. */
void stacks_prepare(void);

/* Where the live part of this mapping starts, if it is one thread's stack. After stop_others. */
char *stacks_live_start(Span mapping);
