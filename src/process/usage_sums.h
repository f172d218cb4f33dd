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

/* What waits in a bin is in use to its arena or heap. */
static inline void usage_add_cache(Usage *usage, const Cache *cache) {
    if (!cache_may_hold_anything(cache))
        return;
    size_t bytes = LOAD(cache->outbound_bytes);
    size_t blocks = bin_count(&cache->outbound);
    for (size_t size_class = 1; size_class < CLASS_COUNT; size_class++) {
        size_t count = bin_count(&cache->bins[size_class]);
        bytes += count > 0 ? count * class_size(size_class) : 0;
        blocks += count;
    }
    usage_add_blocks(usage, -(ptrdiff_t)blocks, -(ptrdiff_t)bytes);
    usage->cached_bytes += bytes;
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
