/* Memory for libmm's own records: slabs' states, chunks, arenas, caches. It is in heaps apart, so
 * no overflow reaches it, and it is never unmapped, so a stale pointer into it is safe to read. */
#pragma once

#include "base/common.h"

/* Zeroed, on cache lines of its own, and among that arena's. NULL when there is no memory. */
void *record_allocate(size_t arena, size_t size);
void record_free(void *record);

/* At least what was asked for. */
size_t record_size(const void *record);

size_t records_resident_bytes(void);
