#include "traces/spare_stack.h"

#include <pthread.h>
#include <signal.h>
#include <sys/resource.h>

#include "memory/kernel.h"

#define ROOM_NEEDED (32 * KIB)
#define LARGEST_SPARE (8 * MIB)

static THREAD_LOCAL struct {
    Span roomy; /* the part of its own stack that leaves enough below */
    Span span;
    bool is_in_use;
} spare;

static pthread_key_t ending_key;
static bool has_key;

__asm__(".text\n"
        ".p2align 4\n"
        ".globl call_on_stack\n"
        ".hidden call_on_stack\n"
        ".type call_on_stack, %function\n"
        "call_on_stack:\n"
        ".cfi_startproc\n"
#if defined(__x86_64__)
        "push %rbp\n"
        ".cfi_def_cfa_offset 16\n"
        ".cfi_offset %rbp, -16\n"
        "mov %rsp, %rbp\n"
        ".cfi_def_cfa_register %rbp\n"
        "mov %rdx, %rsp\n"
        "call *%rsi\n"
        "leave\n"
        ".cfi_def_cfa %rsp, 8\n"
#else
        "stp x29, x30, [sp, -16]!\n"
        ".cfi_def_cfa_offset 16\n"
        ".cfi_offset x29, -16\n"
        ".cfi_offset x30, -8\n"
        "mov x29, sp\n"
        ".cfi_def_cfa_register x29\n"
        "mov sp, x2\n"
        "blr x1\n"
        "mov sp, x29\n"
        "ldp x29, x30, [sp], 16\n"
        ".cfi_def_cfa sp, 0\n"
#endif
        "ret\n"
        ".cfi_endproc\n"
        ".size call_on_stack, . - call_on_stack\n");

static void remove_spare(void *start) {
    stack_t current;
    size_t size = span_size(spare.span);
    spare.span = (Span){NULL, NULL};
    if (sigaltstack(NULL, &current) == 0 &&
        (current.ss_sp != start || sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0))
        kernel_unmap(start, size);
}

/* For a key from 32 up, libc would allocate a block that the program's keys then share. */
AT_START void spare_stack_prepare(void) {
    has_key = pthread_key_create(&ending_key, remove_spare) == 0;
}

Span spare_stack_add(Span own) {
    /* A handler of the program's that asks for a signal stack would have run on its own. */
    struct rlimit limit;
    bool has_room = getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur == RLIM_INFINITY;
    size_t size = clamp_size(round_up(span_size(own), page_size), SPARE_STACK_SIZE,
                             has_room ? LARGEST_SPARE : SPARE_STACK_SIZE);
    char *start = has_key ? kernel_map_sparse(size) : NULL;
    if (!start)
        return (Span){NULL, NULL};
    pthread_setspecific(ending_key, start);
    stack_t current;
    if (sigaltstack(NULL, &current) == 0 && current.ss_flags & SS_DISABLE)
        sigaltstack(&(stack_t){.ss_sp = start, .ss_size = size}, NULL);
    spare.roomy = (Span){own.start + min_size(ROOM_NEEDED, span_size(own)), own.end};
    spare.span = (Span){start, start + size};
    return spare.span;
}

bool spare_stack_exists(void) {
    return spare.span.start != NULL;
}

void spare_stack_run(void (*work)(void *), void *argument) {
    const char *here = (const char *)&here;
    if (!spare.span.start || span_contains(spare.roomy, here) || spare.is_in_use ||
        span_contains(spare.span, here)) {
        work(argument);
        return;
    }
    spare.is_in_use = true;
    call_on_stack(argument, work, spare.span.end);
    spare.is_in_use = false;
}
