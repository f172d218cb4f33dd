#include "observers/stats.h"

#include "io/log.h"
#include "memory/kernel.h"

Statistics stats_gather(void) {
    Statistics stats = {.usage = usage_now()};
    stats_complete(&stats);
    return stats;
}

static void print_bytes(Writer *writer, const char *name, size_t bytes, const char *remark) {
    writer_print(writer, "  %-13s %12zu bytes ", name, bytes);
    writer_size(writer, bytes, 10);
    writer_print(writer, "%s\n", remark);
}

/* The part of the resident heap that is neither live nor free in whole pages or in a bin. */
static size_t fragmentation_per_mille(const Statistics *stats) {
    size_t kept = stats->usage.idle_bytes + stats->usage.cached_bytes;
    size_t wasted = excess(stats->usage.dirty_bytes, stats->usage.live_bytes + kept);
    return wasted * 1000 / max_size(stats->usage.dirty_bytes, 1);
}

static void print_calls(Writer *writer) {
    size_t allocations = 0;
    for (size_t bucket = 0; bucket < SIZE_BUCKETS; bucket++)
        allocations += LOAD(tally.allocations_by_size[bucket]);
    writer_print(writer, "  %-13s %12zu\n  %-13s %12zu\n  %-13s %12zu\n  allocations by size:\n",
                 "allocations", allocations, "frees", LOAD(tally.frees), "failures",
                 LOAD(tally.failures));
    for (size_t bucket = 0; bucket < SIZE_BUCKETS; bucket++) {
        size_t count = LOAD(tally.allocations_by_size[bucket]);
        if (count == 0)
            continue;
        writer_print(writer, "    up to");
        writer_size(writer, (size_t)1 << bucket, 10);
        writer_print(writer, " %8zu\n", count);
    }
}

void stats_print(Writer *writer) {
    Statistics stats = stats_gather();
    const size_t *calls = system_call_counts;
    log_prefix(writer);
    writer_print(writer, "statistics (%s mode, %s fit)\n", options.core_mode ? "core" : "fast",
                 options.best_fit ? "best" : "first");
    print_bytes(writer, "live", stats.usage.live_bytes, "");
    print_bytes(writer, "peak", stats.peak_bytes, "");
    /* Asking the kernel would take a system call that a sandbox may kill for. */
    print_bytes(writer, "resident", stats.usage.dirty_bytes, " at most");
    print_bytes(writer, "retained", stats.retained_bytes, " at most");
    size_t fragmentation = fragmentation_per_mille(&stats);
    writer_print(writer, "  %-13s %10zu.%zu %% of resident\n", "fragmentation", fragmentation / 10,
                 fragmentation % 10);
    writer_print(writer, "  %-13s %12zu\n", "live blocks", stats.usage.live_blocks);
    writer_print(writer, "  %-13s %12zu (brk %zu, mmap %zu, munmap %zu, mremap %zu, madvise %zu)\n",
                 "system calls", stats.system_calls, LOAD(calls[CALL_BRK]), LOAD(calls[CALL_MMAP]),
                 LOAD(calls[CALL_MUNMAP]), LOAD(calls[CALL_MREMAP]), LOAD(calls[CALL_MADVISE]));
    if (tally_is_kept())
        print_calls(writer);
}
