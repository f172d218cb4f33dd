/* The ways of getting free memory back, across all heaps and arenas. When to use them is for
 * retention.c to say. The caller holds no lock of theirs. */
#pragma once

#include "core/registry.h"
#include "memory/release.h"

typedef unsigned Queues; /* one bit for each Queue */

#define ALL_QUEUES ((1U << QUEUES) - 1)

/* Releases the huge page that has waited longest in these queues, if it has waited since before
 * that time of the ledger's. False if none has. */
bool reclaim_pages(Queues queues, size_t before, PageState wanted, Release *release);

/* Sweeps until slabs retain no more than the goal, or for so many steps of a few dozen slabs. False
 * if there was nothing left to sweep before that. */
bool reclaim_slabs(size_t goal, size_t steps);

/* Also those that a sweep has found to be pinned. */
void reclaim_all_slabs(void);

/* Frees up to so many spare records. False if there was none. */
bool reclaim_spares(size_t most);

/* Merges the parked blocks of this heap and of older ones, reading about so many blocks. Returns
 * the heap to go on with, or NULL. */
Heap *reclaim_parked(Heap *heap, size_t blocks);

void reclaim_indexes(void);
