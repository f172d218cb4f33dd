/* What the programs for test_checks.py share. Each runs the case that its first argument names. */
#pragma once

#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)
#define PAGE ((size_t)getpagesize())
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define NOINLINE __attribute__((noinline))
#define CHECK(condition) ((condition) ? (void)0 : fail(__LINE__, #condition))

typedef struct Case {
    const char *name;
    void (*run)(void);
} Case;

#define CASE(name)                                                                                 \
    static void name(void);                                                                        \
    __attribute__((used, section("cases"))) static const Case name##_case = {#name, name};         \
    static NOINLINE void name(void)

extern const Case __start_cases[], __stop_cases[];

static char **words; /* the arguments after the case's name */

static inline _Noreturn void fail(int line, const char *condition) {
    (void)fprintf(stderr, "line %d: %s\n", line, condition);
    _exit(1);
}

static inline bool has_word(const char *word) {
    for (char **at = words; *at; at++)
        if (strcmp(*at, word) == 0)
            return true;
    return false;
}

static inline char *map(size_t size) {
    char *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static inline pthread_t start(void *(*work)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, work, argument) == 0);
    return thread;
}

static inline void await(sem_t *semaphore) {
    while (sem_wait(semaphore) != 0) {
    }
}

static inline void await_success(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static inline int run_case(char **arguments) {
    words = arguments + 2;
    for (const Case *each = __start_cases; arguments[1] && each < __stop_cases; each++) {
        if (strcmp(each->name, arguments[1]) == 0) {
            each->run();
            return 0;
        }
    }
    return 2;
}
