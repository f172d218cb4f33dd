#include "checks/context.h"

#include <errno.h>

#if defined(__x86_64__)
#define REGISTER(name) (context->uc_mcontext.gregs[REG_##name])
#define INSTRUCTION REGISTER(RIP)
#define STACK_POINTER REGISTER(RSP)
#define RESULT REGISTER(RAX)
#define LATER_ARGUMENTS REGISTER(RSI), REGISTER(RDX), REGISTER(R10), REGISTER(R8), REGISTER(R9)
#define OVERWRITTEN_BY_RESULT(call) ((call)->number)
#define SYSTEM_CALL_LENGTH 2
#define IS_AT_SYSTEM_CALL ((uintptr_t)(REGISTER(RCX) - INSTRUCTION) <= SYSTEM_CALL_LENGTH)
#define END_OF_PLAIN_REGISTERS (&context->uc_mcontext.gregs[REG_RIP])
#define RED_ZONE 128
#define RETURN_ADDRESS (*(const greg_t *)STACK_POINTER)
#define PUSHED_BY_CALL 8
#define FAULT_ADDRESS REGISTER(CR2)
#else
#define REGISTER(number) (context->uc_mcontext.regs[number])
#define INSTRUCTION (context->uc_mcontext.pc)
#define STACK_POINTER (context->uc_mcontext.sp)
#define RESULT REGISTER(0)
#define LATER_ARGUMENTS REGISTER(1), REGISTER(2), REGISTER(3), REGISTER(4), REGISTER(5)
#define OVERWRITTEN_BY_RESULT(call) ((call)->arguments[0])
#define SYSTEM_CALL_LENGTH 4
#define IS_AT_SYSTEM_CALL false /* a call preserves some vector registers */
#define END_OF_PLAIN_REGISTERS (&context->uc_mcontext.pc)
#define RED_ZONE 0
#define RETURN_ADDRESS REGISTER(30)
#define PUSHED_BY_CALL 0
#define FAULT_ADDRESS (context->uc_mcontext.fault_address)
#endif

const void *context_instruction(const ucontext_t *context) {
    return (const void *)INSTRUCTION;
}

bool context_has_no_code(const ucontext_t *context) {
    return FAULT_ADDRESS == INSTRUCTION;
}

const void *context_return_address(const ucontext_t *context) {
    return (const void *)RETURN_ADDRESS;
}

void context_leave_call(ucontext_t *context) {
    INSTRUCTION = RETURN_ADDRESS;
    STACK_POINTER += PUSHED_BY_CALL;
}

void context_enter_call(ucontext_t *context, const void *function) {
    INSTRUCTION = (__typeof__(INSTRUCTION))function;
    STACK_POINTER -= PUSHED_BY_CALL;
}

#if defined(__x86_64__)
#define WRITE_FAULT 2
#define TRAP_FLAG 0x100

const char *context_verb(const ucontext_t *context) {
    return REGISTER(ERR) & WRITE_FAULT ? "write" : "read";
}

bool context_is_stepping(const ucontext_t *context) {
    return REGISTER(EFL) & TRAP_FLAG;
}

void context_set_stepping(ucontext_t *context, bool is_stepping) {
    REGISTER(EFL) = (REGISTER(EFL) & ~TRAP_FLAG) | (is_stepping ? TRAP_FLAG : 0);
}
#else
#define SYNDROME_MAGIC 0x45535201
#define WRITE_FAULT 0x40

/* The kernel leaves a list of records after the registers. An emulator may leave this one out. */
const char *context_verb(const ucontext_t *context) {
    const struct {
        uint32_t magic;
        uint32_t size;
        uint64_t syndrome;
    } *record = (const void *)context->uc_mcontext.__reserved;
    while (record->size > 0 && record->magic != SYNDROME_MAGIC)
        record = (const void *)((const char *)record + record->size);
    return record->size == 0 ? "access" : record->syndrome & WRITE_FAULT ? "write" : "read";
}

bool context_is_stepping(const ucontext_t *context) {
    (void)context;
    return false;
}

void context_set_stepping(ucontext_t *context, bool is_stepping) {
    (void)context;
    (void)is_stepping;
}
#endif

/* The kernel has put the vector registers between the context and the top of its frame. At a
 * system call they hold only what earlier work has left there, which would hide leaks. */
Halt context_halt(ucontext_t *context) {
    char *live = (char *)STACK_POINTER - RED_ZONE;
    char *start = context->uc_stack.ss_sp;
    Span signal_stack = {start, start ? start + context->uc_stack.ss_size : NULL};
    char *top = IS_AT_SYSTEM_CALL                      ? (char *)END_OF_PLAIN_REGISTERS
                : span_contains(signal_stack, context) ? signal_stack.end
                                                       : live;
    return (Halt){live, {(char *)context, top}};
}

bool context_was_woken(const ucontext_t *context) {
    return (long)RESULT == -EINTR;
}

bool context_repeat_call(ucontext_t *context, const SleepingCall *call) {
    __typeof__(RESULT) later[] = {LATER_ARGUMENTS};
    bool is_same = (uintptr_t)INSTRUCTION == call->next_instruction &&
                   (uintptr_t)STACK_POINTER == call->stack_pointer;
    for (size_t i = 0; i < COUNT_OF(later); i++)
        is_same &= (uintptr_t)later[i] == call->arguments[i + 1];
    if (is_same) {
        RESULT = OVERWRITTEN_BY_RESULT(call);
        INSTRUCTION -= SYSTEM_CALL_LENGTH;
    }
    return is_same;
}
