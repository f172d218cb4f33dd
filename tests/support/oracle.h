/* The plain version of the core: an array of blocks that is scanned from the start. It says where
 * each block must go, or under MM_ANY_FIT where it may, and is then compared with a walk of the
 * real heap. It aborts on a mismatch, so that the fuzzer can use it too. */
#pragma once

#include <stdint.h>

#include "mm.h"

#define ORACLE_SLOTS 512

typedef struct Oracle {
    mm_heap *heap;
    unsigned flags;
    bool can_grow;
    size_t count;
    mm_block blocks[3 * ORACLE_SLOTS];
    char *slots[ORACLE_SLOTS]; /* the blocks that the caller holds */
    size_t sizes[ORACLE_SLOTS];
} Oracle;

void oracle_start(Oracle *oracle, mm_heap *heap, unsigned flags, bool can_grow);

/* Frees, resizes or allocates the block in a slot; `choice` picks among them. */
void oracle_step(Oracle *oracle, size_t slot, unsigned choice, size_t size);

/* Compares the whole heap, and checks its invariants. */
void oracle_compare(Oracle *oracle);
