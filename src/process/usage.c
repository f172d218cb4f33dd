#include "process/usage.h"

#include "page_heap/heaps.h"
#include "process/usage_sums.h"
#include "threads/thread.h"

static void add_heap(Usage *usage, Heap *heap) {
    heap_lock(heap);
    usage_add_heap(usage, heap);
    EACH_REGION (region, heap) {
        usage->mapped_bytes += span_size(region->blocks);
        usage->holes += block_is_free(region->last);
    }
    heap_unlock(heap);
}

Usage usage_now(void) {
    Usage usage = {0};
    EACH_HEAP (heap)
        if (is_arena_heap(heap))
            add_heap(&usage, heap);
    EACH_ARENA (arena) {
        arena_lock(arena);
        usage_add_arena(&usage, arena);
        arena_unlock(arena);
    }
    EACH_THREAD (thread)
        usage_add_cache(&usage, &thread->cache);
    usage_finish(&usage, &mapped_totals);
    return usage;
}
