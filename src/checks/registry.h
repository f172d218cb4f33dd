/* The checked blocks: the live ones, and the freed ones that wait in the quarantine before their
 * memory is used again. One lock protects both. It comes before the allocator's, and nothing that
 * may call malloc runs under it. */
#pragma once

#include "checks/shapes.h"

/* What this process has allocated and freed. The lock protects it. */
typedef struct Traffic {
    size_t allocations;
    size_t guarded;
    size_t bytes_allocated;
    size_t frees;
    size_t bytes_freed;
} Traffic;

extern Traffic traffic HIDDEN;

static inline void traffic_count_allocation(const Record *record) {
    traffic.allocations++;
    traffic.guarded += record->shape == SHAPE_GUARDED;
    traffic.bytes_allocated += record->size;
}

static inline void traffic_count_free(const Record *record) {
    traffic.frees++;
    traffic.bytes_freed += record->size;
}

BlockTable *registry_lock(void);
void registry_unlock(void);

/* The others take the lock themselves. Those that look for a block pass over a private heap's. */
bool registry_add(const Record *record);
Record registry_remove(const void *p);
Record registry_find(const void *p);

/* False when there is no memory for the quarantine. */
bool quarantine_add(const Known *freed);

size_t quarantine_count(void);

/* Takes out the oldest block: if the quarantine is over its bounds, or else if `any`. */
bool quarantine_take(Known *oldest, bool any);

/* 0 inside the block, and SIZE_MAX for no block. */
size_t record_distance(const Record *record, const char *address);

/* The block that holds this address or is nearest to it, within a page or so. This one is slow. */
Known registry_nearest(const void *address);
