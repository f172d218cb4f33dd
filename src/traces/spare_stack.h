/* A second stack for each checked thread. A coroutine's may have no room for unwinding, a report,
 * or the kernel's frame for a signal. */
#pragma once

#include "base/common.h"

#define SPARE_STACK_SIZE (256 * KIB) /* at least */

/* In a constructor. */
void spare_stack_prepare(void);

/* Gives the calling thread one until it ends, and returns it. It is the thread's signal stack too,
 * unless the program has set one. `own` is the stack that the thread was started on. */
Span spare_stack_add(Span own);

bool spare_stack_exists(void);

/* Does the work on the spare stack, unless this is the thread's own and has room, or there is none.
 */
void spare_stack_run(void (*work)(void *), void *argument);

/* Does the work on the stack that ends at `top`. Unwinders find their way back from there. */
void call_on_stack(void *argument, void (*work)(void *), char *top) HIDDEN;
