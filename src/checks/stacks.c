#include "checks/stacks.h"

#include <link.h>
#include <pthread.h>
#include <unistd.h>

#include "checks/careful.h"
#include "checks/stop.h"
#include "memory/kernel.h"

#define MOST_MARKS 4096
#define SEAL 0x6c69626d6d2d7468ULL
#define LARGEST_STATIC_TLS (16 * MIB)

/* It is in the thread's own TLS, at the top of its stack. glibc keeps that for the next thread. */
typedef struct Mark {
    uintptr_t seal;
    pid_t pid;
    pid_t tid;
} Mark;

static THREAD_LOCAL Mark mark;
static const Mark **marks;  /* a set */
static size_t depth_of_tls; /* how far below a mark the stack begins */

extern void *__libc_stack_end; /* below it are the main thread's frames */

void stacks_note_thread(void) {
    if (mark.seal || !ENSURE_TABLE(marks, MOST_MARKS))
        return;
    mark = (Mark){(uintptr_t)&mark ^ SEAL, getpid(), gettid()};
    for (size_t tries = 0, index = hash_word((uintptr_t)&mark); tries < 64; tries++, index++) {
        const Mark *seen = NULL;
        if (__atomic_compare_exchange_n(&marks[index % MOST_MARKS], &seen, &mark, false,
                                        __ATOMIC_RELAXED, __ATOMIC_RELAXED) ||
            seen == &mark)
            break;
    }
}

static void note_tls(const void *address) {
    size_t depth = (uintptr_t)&mark - (uintptr_t)address;
    if (depth < LARGEST_STATIC_TLS)
        depth_of_tls = max_size(depth_of_tls, depth);
}

static int note_tls_of_module(struct dl_phdr_info *info, size_t info_size, void *unused) {
    (void)info_size;
    (void)unused;
    note_tls(info->dlpi_tls_data);
    return 0;
}

void stacks_prepare(void) {
    note_tls((const void *)pthread_self());
    dl_iterate_phdr(note_tls_of_module, NULL);
}

typedef struct Reading {
    const Mark *from;
    Mark copy;
} Reading;

static void read_mark(void *argument) {
    Reading *reading = argument;
    reading->copy = *reading->from;
}

/* Anything may have been mapped where the stack was. The threads that a fork left behind have not
 * ended: what they held is not lost. */
static bool has_ended(const Mark *its) {
    Reading reading = {.from = its};
    return careful_try(read_mark, &reading) && reading.copy.seal == ((uintptr_t)its ^ SEAL) &&
           reading.copy.pid == getpid() && !stop_has_seen(reading.copy.tid);
}

char *stacks_live_start(Span mapping) {
    char *lowest = stop_found_main_ended() && span_contains(mapping, __libc_stack_end)
                       ? __libc_stack_end
                       : mapping.end;
    Span pointers = stop_stack_pointers();
    for (char **each = (char **)pointers.start; each < (char **)pointers.end; each++) {
        char *pointer = LOAD(*each);
        if (span_contains(mapping, pointer) && pointer < lowest)
            lowest = pointer;
    }
    for (size_t i = 0; lowest == mapping.end && marks && i < MOST_MARKS; i++) {
        const char *its = (const char *)LOAD(marks[i]);
        if (span_contains(mapping, its) && span_contains(mapping, its - depth_of_tls) &&
            has_ended((const Mark *)its))
            lowest = (char *)its - depth_of_tls;
    }
    return lowest < mapping.end ? lowest : mapping.start;
}
