/* The summary that MM_STATS and malloc_stats print, and the figures behind it. */
#pragma once

#include "io/writer.h"
#include "memory/kernel.h"
#include "memory/ledger.h"
#include "observers/tally.h"
#include "process/usage.h"

typedef struct Statistics {
    Usage usage;
    size_t peak_bytes;
    size_t retained_bytes;
    size_t system_calls;
} Statistics;

/* From the usage, and the global counts. The tools' probe has copies of those. */
static inline void stats_complete(Statistics *stats) {
    size_t peak = tally_is_kept() ? LOAD(tally.peak) : LOAD(ledger.peak_use);
    stats->peak_bytes = max_size(peak, stats->usage.live_bytes);
    stats->retained_bytes = ledger_retained();
    for (size_t call = 0; call < SYSTEM_CALLS; call++)
        stats->system_calls += LOAD(system_call_counts[call]);
}

Statistics stats_gather(void);
void stats_print(Writer *writer);
