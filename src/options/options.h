/* The MM_ variables. They are read once, before the first allocation, and but for two are constant
 * after. */
#pragma once

#include "base/common.h"

#define RETAIN_AUTOMATIC SIZE_MAX
#define NO_LIMIT SIZE_MAX

/* Slabs and caches cannot work without some free memory. */
#define LEAST_RETAINED_FOR_SLABS (4 * MIB)

/* A thread's countdown has to hold two. */
#define LONGEST_SAMPLING (256 * MIB)

typedef enum Fill { FILL_NONE, FILL_ZERO, FILL_JUNK } Fill;
typedef enum HugePages { HUGE_PAGES_OFF, HUGE_PAGES_ON, HUGE_PAGES_ALL } HugePages;
typedef enum Check {
    CHECK_OFF,
    CHECK_SAMPLE,
    CHECK_ON,
    CHECK_MIXED,
    CHECK_GUARD,
    CHECK_EXACT
} Check;
typedef enum Leaks { LEAKS_OFF, LEAKS_ALL, LEAKS_LOST } Leaks;
typedef enum Unlost { UNLOST_NONE, UNLOST_POSSIBLE, UNLOST_REACHABLE } Unlost;
typedef enum OnError { ON_ERROR_BY_FAMILY, ON_ERROR_ABORT, ON_ERROR_REPORT } OnError;

typedef struct Options {
    bool core_mode;
    bool best_fit;
    bool membarrier;
    bool background;
    bool stats;
    bool at_peak;
    bool fail_later_too;
    bool under_valgrind;
    bool realloc_has_slack;
    bool retains_too_little; /* for slabs, as the process started */
    HugePages huge_pages;
    Check check;
    Leaks leaks;
    Fill fill;
    OnError on_error;
    int signal;
    size_t retain;   /* mm-stat may change it */
    size_t sampling; /* the profile's interval, or 0 for one that adapts */
    size_t limit;
    size_t fail_at; /* 0 for never */
    /* Only mm-check sets these: see checks/link.h. */
    bool is_under_tool;
    bool lists_calls; /* the number of the first call from each stack, for --fail-each */
    Unlost unlost;    /* which blocks get a stack in the leak report, besides the lost */
    size_t depth;     /* of call stacks; 0 for the default */
    bool is_attached; /* mm-profile --pid has samples taken */
} Options;

extern Options options HIDDEN;

static ALWAYS_INLINE bool options_check_every_block(void) {
    return options.check >= CHECK_ON;
}

static ALWAYS_INLINE bool options_guard_every_block(void) {
    return options.check >= CHECK_GUARD;
}

static ALWAYS_INLINE bool options_trace_every_block(void) {
    return options_check_every_block() || options.leaks;
}

/* Reads the process's environment, unless the program is set-uid or set-gid. Returns it. */
char **options_load(void);

/* Resets the options, and reads them from this array. Entries that hold a path are replaced. */
void options_read(char **environment);
