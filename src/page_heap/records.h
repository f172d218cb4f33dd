/* Memory for libmm's own records: slabs' states, chunks, arenas, caches. It is in heaps apart, so
 * no overflow reaches it, and it is never unmapped, so a stale pointer into it is safe to read. */
#pragma once

#include "base/common.h"

/* Zeroed, and on cache lines of its own. NULL when there is no memory. */
void *record_allocate(size_t size);
void record_free(void *record);

/* The same for a slab's. It is freed with the number that it was allocated with. */
void *record_allocate_for(size_t arena, size_t size);
void record_free_for(size_t arena, void *record);

/* At least what was asked for. */
size_t record_size(const void *record);

size_t records_resident_bytes(void);
