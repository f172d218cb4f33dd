/* Adds up what a survey finds. */
#pragma once

#include "threads/survey.h"

/* In usable bytes, except where it says otherwise. */
typedef struct Usage {
    size_t live_bytes;
    size_t live_blocks;
    size_t free_bytes;
    size_t free_blocks;
    size_t cached_bytes;    /* part of free_bytes */
    size_t free_slot_bytes; /* part of free_bytes */
    size_t huge_bytes;      /* part of live_bytes */
    size_t huge_blocks;
    size_t mapped_bytes; /* address space, headers included */
} Usage;

/* NULL stands for the process heap. */
Usage usage_of(Heap *heap);

/* The process heap's free pages that have not been released. */
size_t usage_idle_bytes(void);
