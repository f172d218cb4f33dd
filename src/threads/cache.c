#include "threads/cache.h"

/* Far below what a balance can hold. */
#define MOST_UNSETTLED_SLOTS 4096

static void note_miss(Cache *cache, size_t size_class, size_t blocks) {
    cache->misses++;
    STORE(cache->is_in_use, true);
    if (cache->bins.history[size_class].refused > 0 &&
        bins_note_misses(&cache->bins, size_class, blocks))
        cache_post(cache);
}

/* A few live slots keep a whole slab of large ones, so more threads share those. */
#define ARENAS_FOR_LARGE_SLOTS 16

static Arena *arena_for(const Cache *cache, size_t size_class) {
    size_t own = cache->arena->number;
    return own <= ARENAS_FOR_LARGE_SLOTS || class_size(size_class) <= LARGEST_UNBINNED
               ? cache->arena
               : arena_numbered(1 + own % ARENAS_FOR_LARGE_SLOTS);
}

void *cache_take_slot(Cache *cache, size_t size) {
    size_t size_class = slot_class_for(size);
    Lease *lease = &cache->leases[size_class];
    Bin *bin = &cache->bins.of_class[size_class];
    void *p = lease->ready ? lease_pop(lease, lease->ready)
                           : bin_pop_slot(bin) ?: lease_refill(lease, &cache->balance);
    if (p)
        return p;
    note_miss(cache, size_class, max_size(lease->batch, 1));
    lease->live = bin->room > 0 ? SLOT_BINNABLE : SLOT_LIVE;
    return lease_renew(lease, arena_for(cache, size_class), &cache->balance, size_class, size);
}

void *cache_take_large(Cache *cache, size_t *size, size_t alignment) {
    size_t size_class = regular_class_for(*size);
    Bin *bin = &cache->bins.of_class[size_class];
    void *p = bin_pop_large(bin, alignment);
    if (!p) {
        note_miss(cache, size_class, 1);
        *size = bin->room > 0 ? bin->size : *size;
    }
    return p;
}

static void settle(Cache *cache) {
    arena_lock(cache->arena);
    arena_settle(cache->arena, &cache->balance);
    arena_unlock(cache->arena);
}

void cache_allow_calls(Cache *cache, size_t calls) {
    size_t untold = LOAD(ledger.most_untold) / max_size(arenas_threads(), 1) / 2;
    Balance sums = balance_sums(cache->balance);
    STORE(cache->balance, sums + (Balance)min_size(calls, untold / BYTES_OF_A_CALL) * ONE_CALL);
    if (magnitude(balance_bytes(sums)) > min_size(untold, LOAD(ledger.most_slack)) ||
        magnitude(balance_slots(sums)) > MOST_UNSETTLED_SLOTS) {
        settle(cache);
    }
}

void cache_flush(Cache *cache) {
    for (size_t size_class = 0; size_class < SLOT_CLASSES; size_class++) {
        if (cache->leases[size_class].slab) {
            Arena *arena = arena_for(cache, size_class);
            arena_lock(arena);
            lease_give_back(&cache->leases[size_class], arena);
            arena_unlock(arena);
        }
    }
    bins_flush(&cache->bins);
}

void cache_leave(Cache *cache) {
    cache_flush(cache);
    for (Lease *lease = cache->leases; lease < cache->leases + SLOT_CLASSES; lease++)
        lease->earned_bytes /= 2;
    cache->misses /= 2;
    settle(cache);
}

void cache_reset(Cache *cache) {
    cache_flush(cache);
    for (Lease *lease = cache->leases; lease < cache->leases + SLOT_CLASSES; lease++)
        lease->earned_bytes = 0;
    bins_reset(&cache->bins);
    STORE(cache->is_in_use, false);
    cache_post(cache);
}

void cache_post(Cache *cache) {
    ledger_post(&cache->account, IN_CACHES, LOAD(cache->has_thread) ? cache->bins.room_bytes : 0);
}
