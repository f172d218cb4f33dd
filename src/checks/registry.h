/* The checked blocks: the live ones, and the freed ones that wait in the quarantine before their
 * memory is used again. One lock protects both. It comes before the allocator's, and nothing that
 * may call malloc runs under it. */
#pragma once

#include "checks/shapes.h"

typedef struct Known {
    Record record;
    const Origin *freed_by; /* NULL while it is live */
} Known;

BlockTable *registry_lock(void);
void registry_unlock(void);

/* The others take the lock themselves. */
bool registry_add(const Record *record);
Record registry_remove(const void *p);
Record registry_find(const void *p);

/* False when there is no memory for the quarantine. */
bool quarantine_add(const Known *freed);

size_t quarantine_count(void);

/* Takes out the oldest block: if the quarantine is over its bounds, or else if `any`. */
bool quarantine_take(Known *oldest, bool any);

/* The block that holds this address or is nearest to it, within a page or so. This one is slow. */
Known registry_nearest(const void *address);
