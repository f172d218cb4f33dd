#include "threads/cache.h"

#include "core/retention.h"
#include "threads/arena.h"

#define LARGEST_ALLOWANCE (8 * MIB)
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

static void evict_from(Cache *cache, size_t row) {
    arena_retire(block_of(cache_pop(cache, row)));
}

bool cache_make_room(Cache *cache, size_t size) {
    if (!cache_takes_size(size) || cache->counts[cache_row_for(size)] == CACHE_DEPTH)
        return false;
    while (cache->bytes + size > cache->allowance && enlarge_allowance(cache)) {
    }
    if (size > cache->allowance)
        return false;
    /* Each row takes its turn, so sizes that are no longer asked for drain away. */
    while (cache->bytes + size > cache->allowance) {
        cache->next_victim = (cache->next_victim + 1) % CACHE_ROWS;
        if (cache->counts[cache->next_victim] > 0)
            evict_from(cache, cache->next_victim);
    }
    return true;
}

void cache_drain(Cache *cache) {
    if (cache->allowance == 0)
        return;
    for (size_t row = 0; row < CACHE_ROWS; row++)
        while (cache->counts[row] > 0)
            evict_from(cache, row);
    ATOMIC_SUBTRACT(totals.cache_allowances, cache->allowance);
    ATOMIC_SUBTRACT(holders, 1);
    cache->allowance = cache->bytes = 0;
}
