/* What libmm.so shares with libmm-check.so, the second preload of mm-check. That one defines it, so
 * that libmm.so exports nothing for the purpose. */
#pragma once

#include <pthread.h>
#include <signal.h>

#include "options/options.h"

/* Starts a message that is for mm-check rather than for people. */
#define NOTE "@"

/* A program may hold an older libmm.a, so new fields go at the end. */
typedef struct CheckLink {
    /* libmm.so fills these in. */
    void (*log)(const char *format, ...);
    void (*at_exit)(const void *exit_function);
    void (*at_exec)(void);
    bool is_trapping;           /* the handler for SIGSEGV is libmm's */
    struct sigaction forwarded; /* and this is what the program believes it to be */
    void (*at_thread_start)(void);
    void (*begin_release)(pthread_t thread);
    void (*end_release)(bool has_failed);
    bool (*is_busy)(void); /* whether a signal has interrupted libmm */
    void (*at_termination)(void *context);
    void (*at_crash)(const siginfo_t *info, void *context);
    bool (*report_leaks)(const void *called_function); /* whether there are any */
    void (*ignore_block)(const void *p);
    void (*ignore_from_now)(bool ignores);
    void *(*function_of_program)(const char *name);

    /* And libmm-check.so these. The first runs before any constructor. */
    void (*configure)(char **environment, Options *settings);
    bool (*before_leak_check)(void); /* false if there is to be none */
    const Span *roots;
    size_t root_count;
} CheckLink;

extern CheckLink mm_check_link EXPORT __attribute__((weak));

#define IS_LINKED (&mm_check_link != NULL)
