/* What libmm.so shares with libmm-check.so, the second preload of mm-check. That one defines it, so
 * that libmm.so exports nothing for the purpose. */
#pragma once

#include <pthread.h>
#include <signal.h>

#include "options/options.h"

/* A program may hold the libmm.a of another release. So any change here, or in what the notes mean,
 * takes a new name, by which mm-check knows to refuse such a program. */
#define mm_check_link mm_check_link_2

/* A record for mm-check, or the part of it that has not been sent yet. It starts as zeros. */
typedef struct Note {
    uint64_t number; /* in the order of their first parts */
    uint32_t pid;
    uint32_t part;
    uint16_t length;
    uint16_t ending; /* an Ending */
    char bytes[1004];
} Note;

typedef enum Ending { NOTE_GOES_ON, NOTE_ENDS, NOTE_ASKS } Ending;

typedef struct CheckLink {
    /* libmm fills these in. Where a program has libmm.a too, that copy starts later and wins. */
    void (*at_exit)(const void *exit_function);
    void (*at_exec)(void);
    void (*own_work)(bool begins); /* its allocations are not the program's */
    void (*load_unwinder)(void);
    void (*trap)(int, siginfo_t *, void *); /* the handler for SIGSEGV, if that is libmm's */
    struct sigaction forwarded;             /* and this is what the program believes it to be */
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
    void (*after_fork_in_child)(void);
    void (*add_to_note)(Note *note, const char *bytes, size_t length);
    bool (*send_note)(Note *note, Ending ending); /* mm-check's answer, if it asks */
    void (*send_error)(Note *note);               /* which may end the process */
    bool (*before_leak_check)(void);              /* false if there is to be none */
    const void *dlopen_code;
    const Span *roots;
    size_t root_count;
} CheckLink;

extern CheckLink mm_check_link EXPORT __attribute__((weak));

#define IS_LINKED (&mm_check_link != NULL)
