/* What mm-stat and mm-profile find in a running process. They read it, and what it points to,
 * through /proc/PID/mem; the process does nothing for them unless they ask. docs/formats.md has the
 * layout. */
#pragma once

#include "core/heap.h"
#include "observers/tally.h"
#include "threads/thread.h"

/* It changes with this record, and with any that scripts/probe reads. */
#define BEACON_VERSION 3

/* Catches most such changes that have been forgotten, and a build with other settings. */
#define BEACON_LAYOUT                                                                              \
    (sizeof(Heap) ^ sizeof(Region) << 8 ^ sizeof(HugePage) << 16 ^ offsetof(Thread, older) << 24 ^ \
     sizeof(Arena) << 32 ^ sizeof(Options) << 40 ^ sizeof(Ledger) << 48)

/* The high half of a request names the tool's run, and its low half changes for as long as the tool
 * wants samples. */
#define REQUEST_TO_STOP 1

typedef enum Refusal {
    REFUSAL_NONE,
    REFUSAL_SET_ID,
    REFUSAL_RECORDING,
    REFUSAL_NO_MEMORY,
    REFUSAL_MUSL
} Refusal;

/* A filter of system calls may kill for a barrier that the program has never asked for. */
enum { ORDER_NONE, ORDER_GIVEN, ORDER_GIVEN_IN_SANDBOX };

/* A tool sets each by itself, and the process takes them all at once. */
typedef union Orders {
    struct {
        uint32_t trims;
        uint32_t changes_bound;
    };
    uint64_t any;
} Orders;

/* The addresses of the variables with these names. */
typedef struct Bearings {
    const void *newest_heap, *arenas, *newest_thread, *map_roots, *mapped_totals, *ledger, *tally;
    const void *system_call_counts, *options, *trim_threshold, *background_wake_up, *size_classes;
    const void *profile_path, *recording_path, *snapshot_path;
} Bearings;

typedef struct Beacon {
    char magic[16];
    const struct Beacon *self; /* tells it from a copy */
    uint64_t version;
    uint64_t request;
    uint64_t refusal;
    uint64_t run_served;   /* the high half of the request that is being sampled for, or 0 */
    const void *recording; /* its samples */
    uint64_t sampling;     /* for the request, as in Options */
    Orders orders;
    uint64_t bound; /* for the order, as in Options */
    uint64_t is_obeying;
    const char *other_malloc; /* the module whose malloc comes before libmm's, or NULL */
    /* The rest is for the probe alone. */
    uint64_t layout;
    const char *release;
    Bearings bearings;
} Beacon;

extern Beacon beacon HIDDEN;

void beacon_start(const char *release);

static inline bool beacon_has_message(void) {
    return LOAD(beacon.request) | LOAD(beacon.orders.any);
}
