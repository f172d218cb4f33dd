/* A scenario is a small program that runs on the built library in a process of its own:
 * `scenarios NAME`. It exits with 0 if it holds, and with 77 if it cannot run here. */
#pragma once

#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "libc/libc.h"
#include "mm.h"
#include "support/random.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

typedef struct Scenario {
    const char *name;
    void (*run)(void);
    const char *needs; /* NAME=value pairs that the process must start with, or NULL */
    bool is_listed;
} Scenario;

#define DEFINE_SCENARIO(name, needs, is_listed)                                                    \
    static void name(void);                                                                        \
    static const Scenario name##_entry = {#name, name, needs, is_listed};                          \
    __attribute__((used, section("scenarios"))) static const Scenario *const name##_pointer =      \
        &name##_entry;                                                                             \
    static void name(void)

#define SCENARIO(name) DEFINE_SCENARIO(name, NULL, true)
#define SCENARIO_WITH(name, needs) DEFINE_SCENARIO(name, needs, true)
/* Left out of `scenarios --list`: it is long, or needs a special build. */
#define UNLISTED_SCENARIO(name) DEFINE_SCENARIO(name, NULL, false)

_Noreturn void fail(const char *file, int line, const char *condition);
void check_at_most(const char *file, int line, const char *what, size_t value, size_t bound);

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define CHECK_AT_MOST(value, bound) check_at_most(__FILE__, __LINE__, #value, value, bound)
#define CHECK_HEAP() CHECK(mm_heap_check(mm_process_heap()) == 0)

_Noreturn void skip(const char *reason);

/* For what user-mode emulation cannot do. The runner says that it is one through EMULATED. */
void skip_if_emulated(const char *reason);

/* Starts this scenario again after an exec, and returns only there. `prepare` runs first. */
void restart_after(void (*prepare)(void));

/* From now on, no thread can be started. */
void refuse_threads(void);

bool in_core_mode(void);

/* A field of a file in /proc, such as "VmRSS:" in /proc/self/status, in bytes. */
size_t proc_bytes(const char *path, const char *field);

/* Under an emulator, the library's own count of live and retained bytes stands in. */
size_t resident_bytes(void);

/* Without what the kernel may take at any time. */
size_t firmly_resident_bytes(void);
size_t peak_resident_bytes(void);
mm_stats current_stats(void);
size_t count_mappings(void);

/* So far, of the process; or of RUSAGE_THREAD or RUSAGE_CHILDREN. */
size_t page_faults(void);
size_t page_faults_of(int whose);

/* Zeroed memory that is not from the heap under test. */
void *scratch(size_t size);

/* A block with every byte set. */
void *filled(size_t size, int byte);
bool is_filled(const void *p, size_t size, int byte);

/* Keeps the compiler from reasoning about a value that is wrong on purpose. */
void *launder(const void *p);
size_t launder_size(size_t size);

pthread_t start_thread(void *(*work)(void *), void *argument);
void *in_thread(void *(*work)(void *), void *argument);

/* Work for such a thread. */
static inline void *free_it(void *p) {
    free(p);
    return NULL;
}

typedef struct Outcome {
    int status; /* as waitpid gives it */
    char errors[2048];
} Outcome;

/* Runs `work` in a child of fork, and captures its stderr. */
Outcome in_child(void (*work)(void *), void *argument);
