#include "threads/cache.h"

#include "core/retention.h"
#include "threads/arena.h"

#define LARGEST_ALLOWANCE (2 * MIB)
#define ALLOWANCE_STEP (64 * KIB)

/* How many caches have an allowance. */
static size_t holders;

static bool enlarge_allowance(Cache *cache) {
    size_t budget = retention_cache_budget();
    size_t fair_share = min_size(budget / (LOAD(holders) + 1), LARGEST_ALLOWANCE);
    if ((cache->allowance > 0 && cache->allowance + ALLOWANCE_STEP > fair_share) ||
        LOAD(totals.cache_allowances) + ALLOWANCE_STEP > budget)
        return false;
    ATOMIC_ADD(totals.cache_allowances, ALLOWANCE_STEP);
    ATOMIC_ADD(holders, cache->allowance == 0);
    cache->allowance += ALLOWANCE_STEP;
    return true;
}

static void evict_from(Cache *cache, CacheRow *row) {
    size_t index = --row->count;
    cache->bytes -= row->granules[index] * GRANULE;
    arena_retire(row->blocks[index]);
}

bool cache_make_room(Cache *cache, size_t size) {
    while (cache->bytes + size > cache->allowance && enlarge_allowance(cache)) {
    }
    if (size > cache->allowance)
        return false;
    /* Each row takes its turn, so sizes that are no longer asked for drain away. */
    while (cache->bytes + size > cache->allowance) {
        cache->next_victim = (cache->next_victim + 1) % CACHE_ROWS;
        if (cache->rows[cache->next_victim].count > 0)
            evict_from(cache, &cache->rows[cache->next_victim]);
    }
    return true;
}

void cache_drain(Cache *cache) {
    if (cache->allowance == 0)
        return;
    for (CacheRow *row = cache->rows; row < cache->rows + CACHE_ROWS; row++)
        while (row->count > 0)
            evict_from(cache, row);
    ATOMIC_SUBTRACT(totals.cache_allowances, cache->allowance);
    ATOMIC_SUBTRACT(holders, 1);
    cache->allowance = cache->bytes = 0;
}
