/* Reads memory that may fault. Between the beginning and the end, a fault in any other thread is
 * put off, by being tried again. The registry's lock keeps it to one thread at a time. */
#pragma once

#include <signal.h>

#include "base/common.h"

void careful_begin(void);
void careful_end(void);

/* False if the work has faulted. */
bool careful_try(void (*work)(void *), void *argument);
