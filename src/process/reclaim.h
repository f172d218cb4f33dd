/* The ways of getting free memory back, across all heaps and arenas. When to use them is for
 * retention.c to say. The caller holds no lock of theirs. */
#pragma once

#include "memory/release.h"

typedef unsigned Queues; /* one bit for each Queue */

#define ALL_QUEUES ((1U << QUEUES) - 1)

/* Releases the huge page that has waited longest in these queues, if it has waited since before
 * that time of the ledger's. False if none has. */
bool reclaim_pages(Queues queues, size_t before, PageState wanted, Release *release);

/* Sweeps until slabs retain no more than the goal. Unless it is thorough, it gives up as soon as a
 * few slabs of each arena have brought nothing. */
void reclaim_slabs(size_t goal, bool is_thorough);

/* Sweeps a few, and returns whether that brought anything. */
bool reclaim_slabs_a_little(void);

/* Frees some hundred spare records, and returns whether there were any. */
bool reclaim_spares(void);

void reclaim_indexes(void);
