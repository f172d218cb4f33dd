/* What can be wrong with a call. The lower layers name the fault, and the entry points report it
 * once no lock is held, because a SIGABRT handler may allocate. */
#pragma once

#include "base/common.h"

typedef enum Fault {
    FAULT_NONE,
    FAULT_FREED,
    FAULT_INTERIOR,
    FAULT_MISALIGNED,
    FAULT_FOREIGN,
    FAULT_OTHER_HEAP,
    FAULT_DAMAGED,
    FAULT_RACED,
    FAULT_NOT_A_HEAP,
    FAULT_PROCESS_HEAP,
    FAULT_REPORTED, /* by the checker, in its own words */
} Fault;

/* A fault that turned up in the middle of some other, valid, call. */
typedef struct LateFault {
    Fault fault;
    const void *address;
} LateFault;

extern THREAD_LOCAL LateFault late_fault;

static inline void fault_defer(Fault fault, const void *address) {
    late_fault = (LateFault){fault, address};
}

const char *fault_describe(Fault fault, bool while_freeing);
