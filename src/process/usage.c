#include "process/usage.h"

#include "page_heap/mapped.h"
#include "threads/thread.h"

static void add_heap(Usage *usage, Heap *heap) {
    heap_lock(heap);
    if (is_arena_heap(heap)) {
        const HeapCounts *counts = &heap->counts;
        usage->live_bytes += counts->live_bytes - counts->live_blocks * HEADER_SIZE;
        usage->live_blocks += counts->live_blocks;
        usage->holes += counts->holes;
        usage->dirty_bytes += dirty_bytes(&counts->pages);
        usage->idle_bytes += counts->pages.bytes[PAGE_IDLE] + counts->pages.bytes[PAGE_LAZY];
        EACH_REGION (region, heap) {
            usage->mapped_bytes += span_size(region->blocks);
            usage->holes += block_is_free(region->last);
        }
    }
    heap_unlock(heap);
}

/* Sums that are taken while threads run may be off, even below 0. */
typedef struct Sums {
    ptrdiff_t bytes;
    ptrdiff_t blocks;
} Sums;

static void add_blocks(Sums *sums, ptrdiff_t blocks, size_t size) {
    sums->blocks += blocks;
    sums->bytes += blocks * (ptrdiff_t)size;
}

/* What waits in a bin is in use to its arena or heap, and the rest they do not know of yet. */
static void add_cache(Usage *usage, Sums *live, const Cache *cache) {
    Balance balance = LOAD(cache->balance);
    live->bytes -= balance_bytes(balance);
    live->blocks -= balance_slots(balance);
    usage->untold_bytes += balance_bytes(balance) > 0 ? (size_t)balance_bytes(balance) : 0;
    for (size_t i = 0; i < SLOT_CLASSES && LOAD(cache->is_in_use); i++) {
        const Lease *lease = &cache->leases[i];
        if (LOAD(lease->batch) > 0) {
            add_blocks(live, (ptrdiff_t)lease_uncounted(lease), LOAD(lease->size));
            usage->cached_bytes += (size_t)count_bits(LOAD(lease->ready)) * LOAD(lease->size);
        }
    }
    for (size_t i = 0; i < CLASS_COUNT && LOAD(cache->account.posted[IN_CACHES]) > 0; i++) {
        const Bin *bin = &cache->bins.of_class[i];
        size_t count = LOAD(bin->count);
        add_blocks(live, -(ptrdiff_t)count, LOAD(bin->size));
        usage->cached_bytes += count * LOAD(bin->size);
    }
}

Usage usage_now(void) {
    size_t bytes = LOAD(mapped_totals.bytes);
    size_t blocks = LOAD(mapped_totals.blocks);
    Usage usage = {0, 0, .mapped_block_bytes = bytes, blocks, bytes, bytes};
    EACH_HEAP (heap)
        add_heap(&usage, heap);
    Sums live = {(ptrdiff_t)usage.live_bytes, (ptrdiff_t)usage.live_blocks};
    EACH_ARENA (arena) {
        arena_lock(arena);
        live.bytes += (ptrdiff_t)arena->used_bytes;
        live.blocks += (ptrdiff_t)arena->used_slots;
        arena_unlock(arena);
    }
    EACH_THREAD (thread)
        add_cache(&usage, &live, &thread->cache);
    usage.live_bytes = bytes + (live.bytes > 0 ? (size_t)live.bytes : 0);
    usage.live_blocks = blocks + (live.blocks > 0 ? (size_t)live.blocks : 0);
    return usage;
}
