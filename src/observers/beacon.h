/* What mm-stat and mm-profile find in a running process. They read it, and what it points to,
 * through /proc/PID/mem; the process does nothing for them. docs/formats.md has the layout. */
#pragma once

#include "base/common.h"

#define BEACON_VERSION 2

/* The only word that a tool writes. Its high half names the tool's run, and its low half changes
 * for as long as the tool wants samples. */
#define REQUEST_TO_STOP 1

typedef enum Refusal {
    REFUSAL_NONE,
    REFUSAL_SET_ID,
    REFUSAL_RECORDING,
    REFUSAL_NO_MEMORY,
    REFUSAL_MUSL
} Refusal;

/* Where the counts are, and the offsets within the records that hold them. */
typedef struct Bearings {
    const void *newest_heap, *arenas, *newest_thread, *map_roots;
    const void *mapped_bytes, *mapped_blocks, *ledger_totals, *peak_bytes, *system_calls;
    uint64_t heap_id, heap_older, heap_regions, heap_live_bytes, heap_live_blocks, heap_idle_bytes;
    uint64_t heap_lazy_bytes, region_blocks, region_next, arena_bytes, arena_blocks, thread_older;
    uint64_t thread_balance, thread_leases, thread_bins, lease_count, bin_count, header_size,
        heap_flags;
} Bearings;

typedef struct Beacon {
    char magic[16];
    const struct Beacon *self; /* tells it from a copy */
    uint64_t version;
    uint64_t request;
    uint64_t refusal;
    uint64_t run_served;   /* the high half of the request that is being sampled for, or 0 */
    const void *recording; /* its samples */
    Bearings bearings;
} Beacon;

extern Beacon beacon HIDDEN;

void beacon_start(void);
