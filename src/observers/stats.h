/* The summary that MM_STATS and malloc_stats print, and the figures behind it. */
#pragma once

#include "io/writer.h"
#include "process/usage.h"

typedef struct Statistics {
    Usage usage;
    size_t peak_bytes;
    size_t retained_bytes;
    size_t system_calls;
} Statistics;

Statistics stats_gather(void);
void stats_print(Writer *writer);
