/* A thread's cache of freed medium blocks, which spares most calls the arena's lock and its index.
 * The blocks stay used as far as the core knows; their role says that they are cached, so a second
 * free is still caught. Nothing is stored in them. */
#pragma once

#include "core/block.h"

/* Blocks are sorted into eight rows for each doubling of size, from 1 KiB to 64 KiB. Above that,
 * touching a block costs far more than finding it. */
#define CACHE_SMALLEST (1 * KIB + 1)
#define CACHE_LARGEST (64 * KIB - 1)
#define CACHE_ROWS 48
#define CACHE_DEPTH 31

/* A payload's address, with its usable size in the 16 bits above: a search then reads no header. */
typedef uint64_t CacheEntry;
#define CACHE_SIZE_SHIFT 48

typedef struct Cache {
    size_t bytes;
    size_t allowance; /* this thread's part of the process's budget */
    size_t next_victim;
    /* The last row stays empty. Entries count from 1, and entry 0 stays zero, so that an empty row
     * looks like one whose newest block is too small. */
    uint32_t counts[CACHE_ROWS + 1];
    CacheEntry rows[CACHE_ROWS + 1][CACHE_DEPTH + 1];
} Cache;

static inline bool cache_takes_size(size_t size) {
    return size >= CACHE_SMALLEST && size <= CACHE_LARGEST;
}

/* The size's exponent and its four leading bits, of which the first is always 1. */
static inline size_t cache_row_for(size_t size) {
    size_t shift = floor_log2(size >> 3);
    return shift * 8 + (size >> shift) - 64;
}

/* Removes the newest block of a row that has one, and returns its payload. */
static ALWAYS_INLINE void *cache_pop(Cache *cache, size_t row) {
    CacheEntry entry = cache->rows[row][cache->counts[row]--];
    cache->bytes -= entry >> CACHE_SIZE_SHIFT;
    return (void *)(entry & (((CacheEntry)1 << CACHE_SIZE_SHIFT) - 1));
}

/* Blocks are not rounded up to their row, so the request's own row may hold smaller ones. Any block
 * in the next row is large enough. Returns the payload, or NULL. */
static ALWAYS_INLINE void *cache_take(Cache *cache, size_t size) {
    size_t row = cache_row_for(size);
    /* Arithmetic, since a branch here would be a coin toss. */
    row += cache->rows[row][cache->counts[row]] >> CACHE_SIZE_SHIFT < size;
    if (UNLIKELY(cache->counts[row] == 0))
        return NULL;
    void *p = cache_pop(cache, row);
    block_set_role(block_of(p), ROLE_LIVE);
    return p;
}

static ALWAYS_INLINE bool cache_has_room(const Cache *cache, size_t size) {
    return cache_takes_size(size) && cache->counts[cache_row_for(size)] < CACHE_DEPTH &&
           cache->bytes + size <= cache->allowance;
}

/* Evicts other blocks, or enlarges the allowance, until cache_has_room. False if it cannot. */
bool cache_make_room(Cache *cache, size_t size);

/* There is room, and the block's role is already ROLE_CACHED. */
static ALWAYS_INLINE void cache_put(Cache *cache, Block *block, size_t size) {
    size_t row = cache_row_for(size);
    uint32_t count = cache->counts[row] + 1;
    cache->rows[row][count] = (uintptr_t)block_payload(block) | size << CACHE_SIZE_SHIFT;
    /* The count comes last: a child of fork may have to empty the cache as it is right now. */
    STORE_RELEASE(cache->counts[row], count);
    cache->bytes += size;
}

/* Returns every block to its arena, and the allowance to the budget. */
void cache_drain(Cache *cache);
