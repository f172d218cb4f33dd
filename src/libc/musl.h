/* Include libc.h instead.
 *
 * musl's sbrk never grows, so the first heap is made of mappings. It must stay so: musl's own
 * allocator still serves the loader, and sets the break to what it last saw, plus a page. */
#pragma once

#include <link.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define LIBC_COUNTS_THREADS false
#define LIBC_HAS_CALL_STACKS false
#define LIBC_FINDS_OBJECTS false
#define LIBC_REALLOC_FREES_FOR_0                                                                   \
    false /* it gives a block, and programs built there rely on that                               \
           */

/* The kernel's, whose headers do not come with musl. */
enum { FUTEX_WAIT_PRIVATE = 128, FUTEX_WAKE_PRIVATE = 129 };
enum { MEMBARRIER_CMD_PRIVATE_EXPEDITED = 8, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED = 16 };
#ifndef RENAME_EXCHANGE
#define RENAME_EXCHANGE 2
#endif

/* glibc's further functions, which libmm has here too. */
enum {
    M_MXFAST = 1,
    M_TRIM_THRESHOLD = -1,
    M_TOP_PAD = -2,
    M_MMAP_THRESHOLD = -3,
    M_MMAP_MAX = -4,
    M_ARENA_MAX = -8
};

struct mallinfo {
    int arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};

struct mallinfo2 {
    size_t arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};

struct mallinfo mallinfo(void);
struct mallinfo2 mallinfo2(void);
void *pvalloc(size_t size);
int malloc_trim(size_t pad);
void malloc_stats(void);
int malloc_info(int flags, FILE *stream);
int mallopt(int setting, int value);

static inline bool libc_is_single_threaded(void) {
    return false;
}

static inline char **libc_environment(void) {
    return environ;
}

static inline const char *libc_error_text(int error) {
    return strerror(error);
}

static inline const char *libc_signal_name(int number) {
    static const char names[][8] = {
        "HUP",  "INT",  "QUIT", "ILL",    "TRAP",   "ABRT",  "BUS",  "FPE",  "KILL", "USR1", "SEGV",
        "USR2", "PIPE", "ALRM", "TERM",   "STKFLT", "CHLD",  "CONT", "STOP", "TSTP", "TTIN", "TTOU",
        "URG",  "XCPU", "XFSZ", "VTALRM", "PROF",   "WINCH", "POLL", "PWR",  "SYS"};
    return number >= 1 && number <= SIGSYS ? names[number - 1] : NULL;
}

static inline bool libc_run_after_destructors(void (*function)(int, void *)) {
    (void)function;
    return false;
}

/* The others cannot be listed. */
static inline void libc_flush_idle_streams(void) {
    if (ftrylockfile(stdout) == 0) {
        (void)fflush(stdout);
        funlockfile(stdout);
    }
}

static inline int libc_sigaction(int number, const struct sigaction *action,
                                 struct sigaction *old) {
    return sigaction(number, action, old);
}

static inline size_t libc_backtrace(void **frames, size_t capacity) {
    (void)frames;
    (void)capacity;
    return 0;
}

static inline char *libc_main_stack_end(void) {
    return NULL;
}

static inline FILE *libc_next_stream(FILE *stream) {
    (void)stream;
    return NULL;
}

static inline const struct link_map *libc_first_module(void) {
    return NULL;
}

static inline const void *libc_table_of_thread(pthread_t thread) {
    (void)thread;
    return NULL;
}

static inline bool libc_loader_is_at_work(void) {
    return false;
}

static inline bool libc_find_object(const void *address, LoadedObject *object) {
    (void)address;
    (void)object;
    return false;
}
