/* Keeps the ledger's bounds. This runs at the end of the calls that free and allocate, so an idle
 * process has already shrunk and no thread is needed. The caller holds no lock. */
#pragma once

#include "memory/ledger.h"

void retention_enforce(void);

/* The background thread's round of work. Returns when the next is due, in milliseconds. */
#define NEVER UINT64_MAX
uint64_t retention_tend(void);

/* Gives back all the free memory of all the threads and heaps, and returns how much that was. */
size_t retention_trim(void);

/* A request of this size has failed. Gives up the address space that nothing is in, unless that
 * could not help; and returns whether it did. */
bool retention_make_room(size_t size);
