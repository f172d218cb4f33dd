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

static void add_arena(Usage *usage, Arena *arena) {
    arena_lock(arena);
    usage->live_bytes += arena->used_bytes;
    usage->live_blocks += arena->used_blocks;
    arena_unlock(arena);
}

/* To the arenas and the heaps, what waits in a cache is in use. */
static void subtract_cache(Usage *usage, const Cache *cache) {
    if (LOAD(cache->account.posted[IN_CACHES]) == 0 || !LOAD(cache->has_thread))
        return;
    size_t bytes = LOAD(cache->outbound_bytes);
    size_t blocks = bin_count(&cache->outbound);
    for (size_t size_class = 1; size_class < CLASS_COUNT; size_class++) {
        size_t count = bin_count(&cache->bins[size_class]);
        bytes += count > 0 ? count * class_size(size_class) : 0;
        blocks += count;
    }
    usage->live_bytes = max_size(excess(usage->live_bytes, bytes), usage->mapped_block_bytes);
    usage->live_blocks = excess(usage->live_blocks, blocks);
    usage->cached_bytes += bytes;
}

Usage usage_now(void) {
    size_t bytes = LOAD(mapped_totals.bytes);
    size_t blocks = LOAD(mapped_totals.blocks);
    Usage usage = {bytes, blocks, .mapped_block_bytes = bytes, blocks, bytes, bytes};
    EACH_HEAP (heap)
        add_heap(&usage, heap);
    EACH_ARENA (arena)
        add_arena(&usage, arena);
    EACH_THREAD (thread)
        subtract_cache(&usage, &thread->cache);
    return usage;
}
