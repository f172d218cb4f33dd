/* Captures call stacks from the unwind tables, so frame pointers are not needed. */
#pragma once

#include "base/common.h"

#define DEEPEST_TRACE 48

/* Each frame is an address inside a call instruction, innermost first. */
typedef struct Stack {
    size_t depth;
    const char *frames[DEEPEST_TRACE];
} Stack;

/* `caller` is the return address of the call into libmm; the stack starts there. It is the only
 * frame where unwinding would not be safe. Call this during own work, with no lock held. */
void stack_capture(Stack *stack, const void *caller);

/* The same in a signal handler. */
void stack_capture_at_fault(Stack *stack, const void *instruction);
