#include "checks/stacks.h"

#include <sys/resource.h>
#include <unistd.h>

#include "checks/careful.h"
#include "checks/stop.h"
#include "memory/kernel.h"
#include "traces/own_work.h"
#include "traces/spare_stack.h"

#define MOST_MARKS 8192
#define DESCRIPTOR_SIZE (2 * KIB) /* as far as the result */
#define SEAL 0x6c69626d6d2d7468ULL

/* Generous bounds on the length of pthread_getattr_np, and on how deep its allocations are. */
#define GETATTR_LENGTH (2 * KIB)
#define GETATTR_DEPTH 4

/* It is in the thread's own TLS, at the top of its stack. glibc keeps that for the next thread. */
typedef struct Mark {
    uintptr_t seal;
    pid_t pid;
    pid_t tid;
    Span stack;
    Span spare;
    bool is_programs_memory; /* which may be put to another use when the thread has ended */
    bool is_released;
    pthread_t awaited; /* it is joining that thread, whose result is still in its descriptor */
} Mark;

typedef struct Dead {
    Span span;
    const char *top; /* of its stack. The bounds of the main thread's may reach other mappings. */
} Dead;

static THREAD_LOCAL Mark mark;
static const Mark **marks; /* a set */
static Dead *dead;
static size_t dead_count;

static void find_main_stack(void) {
    struct rlimit limit = {0};
    getrlimit(RLIMIT_STACK, &limit);
    char *end = libc_main_stack_end();
    mark.stack = (Span){end - min_size(limit.rlim_cur, GIB), end};
}

static void find_thread_stack(void) {
    pthread_attr_t attributes;
    if (pthread_getattr_np(pthread_self(), &attributes) != 0)
        return;
    void *start;
    size_t size;
    size_t guard;
    int state;
    pthread_attr_getstack(&attributes, &start, &size);
    pthread_attr_getguardsize(&attributes, &guard);
    pthread_attr_getdetachstate(&attributes, &state);
    pthread_attr_destroy(&attributes);
    mark.stack = (Span){start, (char *)start + size};
    mark.is_programs_memory = guard == 0;
    if (state == PTHREAD_CREATE_DETACHED)
        STORE(mark.is_released, true);
}

static void enlist(const Mark *own) {
    for (size_t tries = 0, index = hash_word((uintptr_t)own); tries < 64; tries++, index++) {
        const Mark *seen = NULL;
        if (__atomic_compare_exchange_n(&marks[index % MOST_MARKS], &seen, own, false,
                                        __ATOMIC_RELEASE, __ATOMIC_RELAXED) ||
            seen == own)
            break;
    }
}

void stacks_note_thread(void) {
    if (mark.seal || !ENSURE_TABLE(marks, MOST_MARKS))
        return;
    own_work_begin();
    mark.pid = getpid();
    mark.tid = gettid();
    if (mark.tid == mark.pid)
        find_main_stack();
    else
        find_thread_stack();
    mark.spare = spare_stack_add(mark.stack);
    STORE_RELEASE(mark.seal, (uintptr_t)&mark ^ SEAL);
    enlist(&mark);
    own_work_end();
}

/* pthread_getattr_np allocates under a lock that it would wait for here. */
void stacks_note_allocating_thread(const Origin *origin) {
    if (LIKELY(mark.seal) || origin->depth < 2)
        return;
    for (size_t i = 0; i < min_size(origin->depth, GETATTR_DEPTH); i++)
        if ((uintptr_t)origin->frames[i] - (uintptr_t)pthread_getattr_np < GETATTR_LENGTH)
            return;
    stacks_note_thread();
}

/* Every thread's static TLS is at the same distance from its descriptor. */
static uintptr_t descriptor_to_mark(void) {
    return (uintptr_t)&mark - (uintptr_t)pthread_self();
}

static Mark *mark_of(pthread_t thread) {
    return (Mark *)((uintptr_t)thread + descriptor_to_mark());
}

void stacks_begin_release(pthread_t thread) {
    STORE(mark.awaited, thread);
    if (thread)
        STORE_RELEASE(mark_of(thread)->is_released, true);
}

void stacks_end_release(bool has_failed) {
    if (has_failed && mark.awaited)
        STORE(mark_of(mark.awaited)->is_released, false);
    STORE_RELEASE(mark.awaited, 0);
}

void stacks_after_fork_in_child(void) {
    if (mark.seal) {
        mark.pid = getpid();
        mark.tid = gettid();
    }
}

bool stacks_prepare(void) {
    stacks_note_thread();
    return ENSURE_TABLE(marks, MOST_MARKS) && ENSURE_TABLE(dead, MOST_MARKS);
}

typedef struct Reading {
    const Mark *from;
    Mark copy;
    const void *table;
} Reading;

static void read_mark(void *argument) {
    Reading *reading = argument;
    reading->copy = *reading->from;
    reading->table =
        libc_table_of_thread((pthread_t)((uintptr_t)reading->from - descriptor_to_mark()));
}

/* Anything may have been mapped where the stack was. The threads that a fork left behind have not
 * ended: what they held is not lost. */
static bool read_own_mark(Reading *reading, pid_t pid) {
    return reading->from && careful_try(read_mark, reading) &&
           reading->copy.seal == ((uintptr_t)reading->from ^ SEAL) && reading->copy.pid == pid;
}

/* The descriptor, near the top of the stack, holds the result. */
static Span dead_after_end(const Mark *its, const Mark *place) {
    char *descriptor = (char *)((uintptr_t)place - descriptor_to_mark());
    bool keeps_result = !its->is_released && span_contains(its->stack, descriptor);
    return its->is_programs_memory ? (Span){NULL, NULL}
           : keeps_result          ? (Span){its->stack.start, descriptor}
                                   : its->stack;
}

void stacks_examine(void (*visit)(Span, void *), void *context) {
    for (size_t i = 0; stop_thread(i); i++)
        if (LOAD_ACQUIRE(stop_thread(i)->halt.stack_pointer))
            visit(stop_thread(i)->halt.registers, context);
    dead_count = 0;
    pid_t pid = getpid();
    for (size_t i = 0; i < MOST_MARKS; i++) {
        Reading reading = {.from = LOAD_ACQUIRE(marks[i])};
        const Mark *its = &reading.copy;
        if (!read_own_mark(&reading, pid))
            continue;
        if (its->awaited)
            visit((Span){(char *)its->awaited, (char *)its->awaited + DESCRIPTOR_SIZE}, context);
        const Stopped *thread = stop_find(its->tid);
        char *pointer = thread ? LOAD_ACQUIRE(thread->halt.stack_pointer) : NULL;
        Span span = {NULL, NULL};
        if (!thread || thread->has_ended)
            span = dead_after_end(its, reading.from);
        else if (span_contains(its->stack, pointer))
            span = (Span){its->stack.start, pointer};
        else if (span_contains(its->spare, pointer))
            visit((Span){pointer, its->spare.end}, context);
        if (span_size(span) > 0)
            dead[dead_count++] = (Dead){span, its->stack.end - 1};
    }
}

void stacks_visit_unfinished(void (*visit)(const void *, void *), void *context) {
    pid_t pid = getpid();
    for (size_t i = 0; i < MOST_MARKS; i++) {
        Reading reading = {.from = LOAD_ACQUIRE(marks[i])};
        if (!read_own_mark(&reading, pid) || reading.copy.tid == pid)
            continue;
        const Stopped *thread = stop_find(reading.copy.tid);
        if (!reading.copy.is_released || (thread && !thread->has_ended))
            visit(reading.table, context);
    }
}

Span stacks_next_dead(Span mapping, const char *from) {
    const Dead *lowest = NULL;
    for (const Dead *each = dead; each < dead + dead_count; each++)
        if (span_contains(mapping, each->top) && each->span.end > from &&
            (!lowest || each->span.end < lowest->span.end))
            lowest = each;
    return lowest ? lowest->span : (Span){mapping.end, mapping.end};
}
