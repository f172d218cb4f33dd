/* Keeps the ledger's bounds. This runs at the end of the calls that free and allocate, so an idle
 * process has already shrunk and no thread is needed. The caller holds no lock. */
#pragma once

#include "memory/ledger.h"

void retention_enforce(void);

/* Gives back all the free memory of all the threads and heaps, and returns how much that was. */
size_t retention_trim(void);

/* The same when memory has run out: it frees address space too, and uses no barrier. */
void retention_make_room(void);
