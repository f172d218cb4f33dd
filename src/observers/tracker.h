/* The profile's sampled blocks, and the estimates that they give for each call stack. */
#pragma once

#include "traces/block_table.h"

void tracker_add(void *p, size_t size, size_t weight, Origin *origin);

/* Call this before the block is freed: afterwards, its address may be in use again. */
Record tracker_remove(const void *p);

/* Undoes tracker_remove. */
void tracker_restore(const Record *block);

/* Forgets the blocks. */
void tracker_clear(void);

/* The origins that have been sampled, and a copy of their figures that needs no lock. */
typedef struct Estimates {
    const Origin **origins;
    double (*values)[MEASURES];
    size_t count;
    size_t mapped_size;
} Estimates;

/* False when there is no memory. */
bool tracker_copy(Estimates *estimates);
void tracker_free_copy(const Estimates *estimates);
