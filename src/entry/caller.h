/* Who made a call, and what becomes of a bad one. */
#pragma once

#include "base/fault.h"
#include "observers/beacon.h"
#include "observers/dump.h"
#include "process/retention.h"
#include "traces/origins.h"

typedef struct CallSite {
    const char *function;
    bool is_standard; /* malloc's family rather than mm_malloc's */
    const char *file; /* NULL without MM_TRACK_CALLERS */
    int line;
    const char *symbol;  /* the linker's name for a C++ operator, under mm-check */
    size_t claimed_size; /* by a sized delete, under mm-check */
} CallSite;

/* Two words, so that it travels in registers and the fast path needs no stack frame. */
typedef struct Caller {
    const CallSite *site;
    const void *return_address;
} Caller;

/* For use in an exported function itself, not in one that it calls. */
#define CALLER_OF_FAMILY(standard)                                                                 \
    __extension__({                                                                                \
        static const CallSite site = {.function = __func__, .is_standard = (standard)};            \
        (Caller){&site, __builtin_return_address(0)};                                              \
    })
#define STANDARD_CALLER CALLER_OF_FAMILY(true)
#define MM_CALLER CALLER_OF_FAMILY(false)

static inline Trace trace_of(Caller caller) {
    const CallSite *site = caller.site;
    return (Trace){caller.return_address, site->symbol ?: site->function, site->claimed_size, NULL};
}

/* Prints the message, and aborts if the family or MM_ON_ERROR says so. No lock may be held. */
void report_fault(Caller caller, Fault fault, const void *address, bool while_freeing);

/* The same for one that this thread has found under a lock, if there is any. */
void report_late_fault(Caller caller);

void finish_call_slowly(Caller caller);

/* What has to wait until a call holds no lock. */
static inline void finish_call(Caller caller) {
    if (UNLIKELY(retention_is_due() || LOAD(dump_is_due) || beacon_has_message() ||
                 late_fault.fault != FAULT_NONE))
        finish_call_slowly(caller);
}

/* Sets errno and returns NULL. A tracked caller is told as well. */
void *report_failure(Caller caller, int error, size_t size);

/* Only a tracked caller is told. */
void report_free_of_null(Caller caller);
