#include "traces/exit_frame.h"

#include <unwind.h>

#include "traces/libraries.h"

/* In DWARF's numbering. */
#if defined(__x86_64__)
static const uint8_t preserved[] = {3, 6, 12, 13, 14, 15};
#else
static const uint8_t preserved[] = {19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29};
#endif

static __typeof__(_Unwind_Backtrace) *walk;
static __typeof__(_Unwind_GetRegionStart) *function_of;
static __typeof__(_Unwind_GetCFA) *stack_pointer_of;
static __typeof__(_Unwind_GetGR) *register_of;

void exit_frame_prepare(void) {
    void *libgcc = library_open("libgcc_s.so.1");
    if (!libgcc)
        return;
    function_of = dlsym(libgcc, "_Unwind_GetRegionStart");
    stack_pointer_of = dlsym(libgcc, "_Unwind_GetCFA");
    register_of = dlsym(libgcc, "_Unwind_GetGR");
    STORE_RELEASE(walk, dlsym(libgcc, "_Unwind_Backtrace"));
}

typedef struct Search {
    ExitFrame *frame;
    const void *exit_function;
    bool is_next;
} Search;

static _Unwind_Reason_Code visit(struct _Unwind_Context *context, void *argument) {
    Search *search = argument;
    if (!search->is_next) {
        search->is_next = function_of(context) == (uintptr_t)search->exit_function;
        return _URC_NO_REASON;
    }
    search->frame->stack_pointer = (char *)stack_pointer_of(context);
    for (size_t i = 0; i < COUNT_OF(preserved); i++)
        search->frame->registers[i] = register_of(context, preserved[i]);
    return _URC_END_OF_STACK;
}

bool exit_frame_find(ExitFrame *frame, const void *exit_function) {
    *frame = (ExitFrame){0};
    if (exit_function && LOAD_ACQUIRE(walk))
        walk(visit, &(Search){frame, exit_function, false});
    return frame->stack_pointer != NULL;
}
