/* What each record adds to the process's usage. These read nothing but the record that they are
 * given, so the tools' probe uses them too, on copies from another process. */
#pragma once

#include "page_heap/mapped.h"
#include "process/usage.h"
#include "threads/cache.h"

/* Until usage_finish, the live sums may wrap below 0. */
static inline void usage_add_blocks(Usage *usage, ptrdiff_t blocks, ptrdiff_t bytes) {
    usage->live_blocks += (size_t)blocks;
    usage->live_bytes += (size_t)bytes;
}

/* An arena's heap, but for its regions. */
static inline void usage_add_heap(Usage *usage, const Heap *heap) {
    const HeapCounts *counts = &heap->counts;
    usage->live_bytes += counts->live_bytes - counts->live_blocks * HEADER_SIZE;
    usage->live_blocks += counts->live_blocks;
    usage->holes += counts->holes;
    usage->dirty_bytes += dirty_bytes(&counts->pages);
    usage->idle_bytes += counts->pages.bytes[PAGE_IDLE] + counts->pages.bytes[PAGE_LAZY];
}

static inline void usage_add_arena(Usage *usage, const Arena *arena) {
    usage_add_blocks(usage, (ptrdiff_t)arena->used_slots, (ptrdiff_t)arena->used_bytes);
}

/* What waits in a bin is in use to its arena or heap, and the rest they do not know of yet. */
static inline void usage_add_cache(Usage *usage, const Cache *cache) {
    Balance balance = LOAD(cache->balance);
    usage_add_blocks(usage, -balance_slots(balance), -balance_bytes(balance));
    usage->untold_bytes += balance_bytes(balance) > 0 ? (size_t)balance_bytes(balance) : 0;
    for (size_t i = 0; i < SLOT_CLASSES && LOAD(cache->is_in_use); i++) {
        const Lease *lease = &cache->leases[i];
        if (LOAD(lease->batch) > 0) {
            ptrdiff_t taken = (ptrdiff_t)lease_uncounted(lease);
            usage_add_blocks(usage, taken, taken * LOAD(lease->size));
            usage->cached_bytes += (size_t)count_bits(LOAD(lease->ready)) * LOAD(lease->size);
        }
    }
    for (size_t i = 0; i < CLASS_COUNT && LOAD(cache->account.posted[IN_CACHES]) > 0; i++) {
        const Bin *bin = &cache->bins.of_class[i];
        ptrdiff_t count = LOAD(bin->count);
        usage_add_blocks(usage, -count, -count * LOAD(bin->size));
        usage->cached_bytes += (size_t)count * LOAD(bin->size);
    }
}

/* Sums that are taken while threads run may be off. */
static inline void usage_finish(Usage *usage, const MappedTotals *mapped) {
    usage->mapped_block_bytes = LOAD(mapped->bytes);
    usage->mapped_blocks = LOAD(mapped->blocks);
    usage->live_bytes = (ptrdiff_t)usage->live_bytes > 0 ? usage->live_bytes : 0;
    usage->live_blocks = (ptrdiff_t)usage->live_blocks > 0 ? usage->live_blocks : 0;
    usage_add_blocks(usage, (ptrdiff_t)usage->mapped_blocks, (ptrdiff_t)usage->mapped_block_bytes);
    usage->mapped_bytes += usage->mapped_block_bytes;
    usage->dirty_bytes += usage->mapped_block_bytes;
}
