/* Captures call stacks from the unwind tables, so frame pointers are not needed. */
#pragma once

#include "base/common.h"

#define DEEPEST_TRACE 500

/* Frames of libmm's own that may lie above the caller's. */
#define OWN_FRAMES 14

/* The last frame of a profile's stack that goes on. */
#define CUT_FRAME ((const char *)1)

/* Each frame is an address inside a call instruction, innermost first. */
typedef struct Stack {
    const char *function; /* the one of libmm's that was called, as the linker names it; or NULL */
    size_t depth;
    const char **frames; /* with room for stack_depth_limit() + OWN_FRAMES */
} Stack;

size_t stack_depth_limit(void);

/* `caller` is the return address of the call into libmm; the stack starts there. It is the only
 * frame where unwinding would not be safe. Call this during own work, with no lock held. */
void stack_capture(Stack *stack, const void *caller);

/* The same in a signal handler. */
void stack_capture_at_fault(Stack *stack, const void *instruction);
