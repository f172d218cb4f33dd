/* The state of a thread as it was when it called exit. The frames below that lie where those of
 * finished calls did, and their unused slots still hold pointers that the program has lost. */
#pragma once

#include "base/common.h"

typedef struct ExitFrame {
    char *stack_pointer;
    uintptr_t registers[12]; /* those that a call preserves */
} ExitFrame;

/* Where the loader may be used. */
void exit_frame_prepare(void);

/* False if the call of that function is not found on the stack. */
bool exit_frame_find(ExitFrame *frame, const void *exit_function);
