/* mm-check's variables, and which processes they choose. */
#pragma once

#include "options/options.h"

/* Each list has a pattern on each line. */
#define ONLY "LIBMM_CHECK_ONLY="
#define SKIP "LIBMM_CHECK_SKIP="
#define PRUNE "LIBMM_CHECK_PRUNE=" /* programs that are left alone with all that they start */
#define DEPTH "LIBMM_CHECK_DEPTH="
#define UNLOST "LIBMM_CHECK_UNLOST="
#define CHANNEL "LIBMM_CHECK_CHANNEL="
#define FAIL "LIBMM_CHECK_FAIL=" /* as MM_FAIL, in the chosen programs; 0 has the calls listed */
#define STOP "LIBMM_CHECK_STOP=" /* the status with which to end at the first error */
#define IS_COMMAND                                                                                 \
    "LIBMM_CHECK_IS_COMMAND=" /* emptied by the first program, which is never pruned */

/* The whole entry, or NULL. The name ends with its "=". */
char *settings_find(char *const *environment, const char *name);

void settings_configure(char **environment, Options *settings);

/* Whether the programs that this process starts are to run without libmm. */
bool settings_leave_children_alone(void);

void settings_after_fork_in_child(void);

/* An address in libmm.so, and not in a libmm.a that the program has; or NULL. */
const void *settings_preloaded_library(void);

/* 0 if the process is to go on. */
int settings_status_at_first_error(void);
