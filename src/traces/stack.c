#include "traces/stack.h"

#include <sys/auxv.h>
#include <unistd.h>

#include "io/module.h"
#include "options/options.h"
#include "traces/exit_frame.h"
#include "traces/plain_frames.h"
#include "traces/plug_ins.h"

/* Deeper stacks say little more about an error, and every call would pay for them. */
#define DEEPEST_WHEN_CHECKING 20
#define DEEPEST_WHEN_PROFILING 256

enum { UNWINDER_COLD, UNWINDER_LOADING, UNWINDER_READY };

static int unwinder_state;

/* The unwinder allocates under a lock of its own when code has been registered with it at run time,
 * and must not be entered again then. */
static Span unwinder_code;

/* libgcc's, which a static link of backtrace brings in. It fills in three pointers. */
__attribute__((weak)) const void *_Unwind_Find_FDE(void *address, void **bases);

/* Before this, a static program's libc is not ready even to be asked. */
static bool constructors_have_begun;

__attribute__((constructor(101))) AT_START static void note_constructors(void) {
    constructors_have_begun = true;
}

/* A static program's unwind tables are registered by a constructor and withdrawn by a destructor.
 * Outside that time, backtrace aborts. */
static bool has_unwind_tables(void) {
    void *bases[3];
    if (getauxval(AT_BASE) != 0 || !_Unwind_Find_FDE)
        return true;
    return constructors_have_begun && _Unwind_Find_FDE(__builtin_return_address(0), bases);
}

/* The first backtrace opens libgcc_s. That has to wait until libc has started, and must not happen
 * in the middle of the loader's own work. */
static bool warm_up(const void *caller) {
    int expected = UNWINDER_COLD;
    if (!environ || module_is_loader(caller) ||
        !__atomic_compare_exchange_n(&unwinder_state, &expected, UNWINDER_LOADING, false,
                                     __ATOMIC_RELAXED, __ATOMIC_RELAXED))
        return false;
    void *frame;
    libc_backtrace(&frame, 1);
    unwinder_code = module_code("libgcc_s.so");
    if (options.leaks)
        exit_frame_prepare();
    STORE_RELEASE(unwinder_state, UNWINDER_READY);
    return true;
}

static bool is_checking(void) {
    return options.check || options.leaks == LEAKS_LOST;
}

size_t stack_depth_limit(void) {
    return options.depth   ? min_size(options.depth, DEEPEST_TRACE)
           : is_checking() ? DEEPEST_WHEN_CHECKING
                           : DEEPEST_WHEN_PROFILING;
}

static bool may_use_backtrace(const void *first) {
    return has_unwind_tables() &&
           (LOAD_ACQUIRE(unwinder_state) == UNWINDER_READY || warm_up(first)) &&
           !span_contains(unwinder_code, first);
}

static ALWAYS_INLINE void unwind(Stack *stack, const void *first, const char *innermost) {
    size_t deepest = stack_depth_limit();
    const char **frames = stack->frames;
    Unwound found = {0, true};
    /* A process that a tool has only attached to may be in no state to open a library. */
    if (LOAD(options.is_attached) && HAS_PLAIN_FRAMES) {
        found = plain_frames_unwind((void **)frames, OWN_FRAMES + deepest);
    } else if (may_use_backtrace(first)) {
        found = plain_frames_unwind((void **)frames, OWN_FRAMES + deepest);
        if (!found.is_whole)
            found = (Unwound){libc_backtrace((void **)frames, OWN_FRAMES + deepest), true};
    }
    size_t next = 0;
    while (next < found.count && frames[next++] != first) {
    }
    frames[0] = innermost;
    size_t depth = 1;
    while (next < found.count && depth < deepest)
        frames[depth++] = frames[next++] - 1;
    if ((next < found.count || !found.is_whole) && !is_checking())
        frames[depth++] = CUT_FRAME;
    stack->depth = depth;
}

void stack_capture(Stack *stack, const void *caller) {
    if (options_trace_every_block())
        plug_ins_notice_call(caller);
    unwind(stack, caller, (const char *)caller - 1);
}

void stack_capture_at_fault(Stack *stack, const void *instruction) {
    unwind(stack, instruction, instruction);
}
