/* A thread's registers, as a signal handler is given them. */
#pragma once

#include <ucontext.h>

#include "base/common.h"

#define CALL_ARGUMENTS 6

/* A system call that a thread sleeps in. */
typedef struct SleepingCall {
    long number;
    uintptr_t arguments[CALL_ARGUMENTS];
    uintptr_t stack_pointer;
    uintptr_t next_instruction;
} SleepingCall;

const void *context_instruction(const ucontext_t *context);

/* Whether it has faulted on the instruction's own address. */
bool context_has_no_code(const ucontext_t *context);

/* For a thread that has only just made a call: where that returns to, and the way there and back.
 */
const void *context_return_address(const ucontext_t *context);
void context_leave_call(ucontext_t *context);
void context_enter_call(ucontext_t *context, const void *function);

/* "read", "write" or "access", of a fault. */
const char *context_verb(const ucontext_t *context);

/* Whether the thread gets a SIGTRAP after each instruction. */
#if defined(__x86_64__)
#define CONTEXT_CAN_STEP true
#else
#define CONTEXT_CAN_STEP false
#endif
bool context_is_stepping(const ucontext_t *context);
void context_set_stepping(ucontext_t *context, bool is_stepping);

/* What the search for leaks needs of a thread that stands still. */
typedef struct Halt {
    char *stack_pointer; /* nothing below it is live */
    Span registers;
} Halt;

Halt context_halt(ucontext_t *context);

/* Whether the signal seems to have cut a system call short. */
bool context_was_woken(const ucontext_t *context);

/* If it was that call, has it made again when the handler returns. */
bool context_repeat_call(ucontext_t *context, const SleepingCall *call);
