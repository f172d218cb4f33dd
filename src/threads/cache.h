/* A thread's cache of freed medium blocks, which spares most calls the arena's lock and its index.
 * The blocks stay used as far as the core knows; their role says that they are cached, so a second
 * free is still caught. Nothing is stored in them. */
#pragma once

#include "core/block.h"

/* Blocks are sorted into eight rows for each doubling of size, from 1 KiB to 256 KiB. */
#define CACHE_SMALLEST_SHIFT 10
#define CACHE_LARGEST (256 * KIB)
#define CACHE_ROWS 64
#define CACHE_DEPTH 15

typedef struct CacheRow {
    uint16_t count;
    uint16_t granules[CACHE_DEPTH]; /* usable sizes, so that a search reads no header */
    Block *blocks[CACHE_DEPTH];
} CacheRow;

typedef struct Cache {
    size_t bytes;
    size_t allowance; /* this thread's part of the process's budget */
    size_t next_victim;
    CacheRow rows[CACHE_ROWS + 1]; /* the last stays empty */
} Cache;

static inline bool cache_takes_size(size_t size) {
    return size - ((size_t)1 << CACHE_SMALLEST_SHIFT) - 1 <
           CACHE_LARGEST - ((size_t)1 << CACHE_SMALLEST_SHIFT) - 1;
}

static inline size_t cache_row_for(size_t size) {
    unsigned doubling = floor_log2(size);
    return (doubling - CACHE_SMALLEST_SHIFT) * 8 + ((size >> (doubling - 3)) & 7);
}

/* Blocks are not rounded up to their row, so the request's own row may hold smaller ones. Any block
 * in the next row is large enough. Returns the payload, or NULL. */
static ALWAYS_INLINE void *cache_take(Cache *cache, size_t size) {
    CacheRow *row = &cache->rows[cache_row_for(size)];
    if (row->count == 0 || row->granules[row->count - 1] * GRANULE < size)
        row++;
    if (row->count == 0)
        return NULL;
    size_t index = --row->count;
    cache->bytes -= row->granules[index] * GRANULE;
    block_set_role(row->blocks[index], ROLE_LIVE);
    return block_payload(row->blocks[index]);
}

/* Evicts other blocks, or enlarges the allowance, so that this many more bytes fit. */
bool cache_make_room(Cache *cache, size_t size);

/* The block's role is already ROLE_CACHED. */
static ALWAYS_INLINE bool cache_put(Cache *cache, Block *block) {
    size_t size = block_usable(block);
    if (!cache_takes_size(size))
        return false;
    CacheRow *row = &cache->rows[cache_row_for(size)];
    if (row->count == CACHE_DEPTH ||
        (cache->bytes + size > cache->allowance && !cache_make_room(cache, size)))
        return false;
    row->blocks[row->count] = block;
    row->granules[row->count] = (uint16_t)(size / GRANULE);
    /* The count comes last: a child of fork may have to empty the cache as it is right now. */
    STORE_RELEASE(row->count, (uint16_t)(row->count + 1));
    cache->bytes += size;
    return true;
}

/* Returns every block to its arena, and the allowance to the budget. */
void cache_drain(Cache *cache);
