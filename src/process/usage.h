/* The process heap's totals, from counts that are kept anyway: their cost does not grow with the
 * number of blocks. */
#pragma once

#include "base/common.h"

/* In usable bytes, except where it says otherwise. */
typedef struct Usage {
    size_t live_bytes;
    size_t live_blocks;
    size_t holes;              /* free blocks of the core */
    size_t cached_bytes;       /* free blocks in bins */
    size_t mapped_block_bytes; /* part of live_bytes */
    size_t mapped_blocks;
    size_t mapped_bytes; /* address space, headers included */
    size_t dirty_bytes;  /* the part of that which may be resident */
    size_t idle_bytes;   /* the part of that which is free, in whole pages */
} Usage;

Usage usage_now(void);
