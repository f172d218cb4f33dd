#include <stdlib.h>

#include "observers/stats.h"
#include "page_heap/heaps.h"
#include "process/usage_sums.h"
#include "scripts/probe/commands.h"
#include "scripts/probe/remote.h"

#define IMPOSSIBLE ((size_t)1 << 56)

/* Returns what is in use in private heaps. */
static size_t add_heaps(Usage *usage) {
    size_t private_bytes = 0;
    Heap heap;
    Region region;
    EACH_REMOTE (heap, at, remote_pointer(beacon.bearings.newest_heap), older) {
        if (!is_arena_heap(&heap)) {
            private_bytes += heap.flags & HEAP_FOR_RECORDS ? 0 : heap.counts.live_bytes;
            continue;
        }
        usage_add_heap(usage, &heap);
        EACH_REMOTE (region, place, heap.regions, next)
            usage->mapped_bytes += span_size(region.blocks);
    }
    return private_bytes;
}

void put_counts(void) {
    static Arena arena;
    static Thread thread;
    Statistics stats = {0};
    Usage *usage = &stats.usage;
    size_t private_bytes = add_heaps(usage);
    Arena *const *list = beacon.bearings.arenas;
    for (size_t i = 0;
         i < MOST_ARENAS && remote_step(&arena, remote_pointer(list + i), sizeof arena, i); i++)
        usage_add_arena(usage, &arena);
    EACH_REMOTE (thread, at, remote_pointer(beacon.bearings.newest_thread), older)
        usage_add_cache(usage, &thread.cache);
    usage_finish(usage, &mapped_totals);
    stats_complete(&stats);
    if ((stats.peak_bytes | stats.retained_bytes | usage->mapped_bytes | private_bytes) >=
        IMPOSSIBLE)
        exit(UNREADABLE);
    put_number("live_bytes", usage->live_bytes);
    put_number("peak_bytes", stats.peak_bytes);
    put_number("retained_bytes", stats.retained_bytes);
    put_number("free_bytes", excess(usage->mapped_bytes, usage->live_bytes));
    put_number("mapped_bytes", usage->mapped_bytes);
    put_number("live_blocks", usage->live_blocks);
    put_number("system_calls", stats.system_calls);
    put_number("private_heap_bytes", private_bytes);
}
