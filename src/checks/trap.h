/* Reports an access to a guarded block's inaccessible pages, and passes on every other fault.
 * With MM_ON_ERROR=report, the access then goes ahead. */
#pragma once

#include "traces/origins.h"

void trap_install(void);

/* Under mm-check, in any call. libc starts some threads itself, with every signal blocked. */
void trap_unblock(void);

/* The stack that a signal has interrupted, for its handler. */
const Origin *trap_origin(void *context);
