/* Finds the heap whose free pages have waited longest, among any number of heaps.
 *
 * The heaps are the nodes of a binary tree. Each knows, for each queue, a time before which nothing
 * at or below it was last used. Those times may be too early, and a search corrects the ones that
 * mislead it. So a busy heap writes to no other's record, and nothing is locked. */
#pragma once

#include "memory/page_map.h"

/* All times are the ledger's, and SIZE_MAX for an empty queue. */
typedef struct Ages {
    size_t own[QUEUES];
    size_t subtree[QUEUES];
    struct Ages *parent;
    struct Ages *children[2];
} Ages;

/* For good. The caller serialises these. */
void ages_add(Ages *ages);

void ages_lower(Ages *ages, Queue queue);

/* The caller has that heap's lock. */
static inline void ages_set(Ages *ages, Queue queue, size_t last_used) {
    size_t before = ages->own[queue];
    STORE(ages->own[queue], last_used);
    if (last_used < before)
        ages_lower(ages, queue);
}

/* NULL unless a queue was last used before `*before`, which then becomes that time. */
Ages *ages_find_oldest(Queue queue, size_t *before);
