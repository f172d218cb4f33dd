/* The process heap with the checks of MM_CHECK and the records that MM_LEAKS needs. With neither,
 * and for a block that `sample` has passed over, these are the functions of process/.
 *
 * What they find is reported at once, and FAULT_REPORTED is left for the end of the call. */
#pragma once

#include "process/process.h"
#include "traces/origins.h"

/* `old` is the block that it replaces in a realloc, if any. The frees of a block that
 * `avoids_cache` miss the fast path. */
void *checked_allocate(const Request *request, const Found *old, bool avoids_cache, Trace *trace);

/* A block with red zones is a TIER_BLOCK of exactly the size that was asked for. */
Found checked_find(const void *p);

Fault checked_free(void *p, Trace *trace);

/* NULL also if the block should move, so that a use of the old address shows. */
void *checked_resize_in_place(void *p, Found found, size_t size, Trace *trace);

/* These keep blocks out of the leak report: the one that holds this address, or those that the
 * thread allocates from now on. The second nests. */
void checked_ignore_block(const void *p);
void checked_ignore_from_now(bool ignores);
bool checked_ignores_now(void);

/* Looks at the red zones of the live blocks, and empties the quarantine. */
void checked_verify_all(void);
