/* A cache's slow paths: refills and flushes. The caller is busy in an open cache, or is the one
 * that may empty a closed one. */
#pragma once

#include "threads/cache.h"

/* A slot, from the bin or else from the arena. NULL when there is no memory. */
void *refill_slot(Cache *cache, size_t size);

/* A large block from the bin. Without one, `*size` becomes what to ask the heap for, which is the
 * class's size once the bin could keep the block. */
void *refill_large(Cache *cache, size_t *size, size_t alignment);

/* Makes room for a live block if it can, and pushes it. Otherwise the caller has to free it. */
bool flush_and_push(Cache *cache, void *p);

/* Empties every bin. They keep their depth. */
void flush_all(Cache *cache);
