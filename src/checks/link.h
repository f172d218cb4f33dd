/* What libmm.so shares with libmm-check.so, the second preload of mm-check. That one defines it, so
 * that libmm.so exports nothing for the purpose. */
#pragma once

#include <signal.h>

#include "base/common.h"

/* Starts a message that is for mm-check rather than for people. */
#define NOTE "@"

typedef struct CheckLink {
    void (*log)(const char *format, ...);
    void (*at_exit)(const void *exit_function);
    void (*at_exec)(void);
    bool is_trapping;           /* the handler for SIGSEGV is libmm's */
    struct sigaction forwarded; /* and this is what the program believes it to be */
} CheckLink;

extern CheckLink mm_check_link EXPORT __attribute__((weak));

#define IS_LINKED (&mm_check_link != NULL)
