/* Learns how much free memory the program needs again.
 *
 * When the heaps grow soon after the bound has made them release pages, that much is *learned*, and
 * may be kept from then on as lazy pages. Time goes in periods. Memory that lay unused throughout
 * one has lapsed, and so has what was learned beyond that period's ups and downs.
 *
 * No function takes a lock: an update that is lost only delays the learning. */
#pragma once

#include "base/common.h"

typedef struct Reuse {
    uint64_t period_end; /* in milliseconds; 0 while there is nothing to watch */
    size_t learned;
    size_t released; /* in this period or the last, and not needed again yet */
    size_t released_in_period;
    size_t learned_in_period;
    size_t lowest; /* levels in this period, of the memory that may lapse */
    size_t highest;
} Reuse;

extern Reuse reuse HIDDEN;

static inline size_t reuse_learned(void) {
    return LOAD(reuse.learned);
}

static inline bool reuse_is_watching(void) {
    return LOAD(reuse.period_end) != 0;
}

void reuse_note_release(size_t bytes);

/* Returns whether that was memory needed again. */
bool reuse_note_growth(size_t bytes);
void reuse_note_level(size_t level);

void reuse_begin_period(size_t level);
uint64_t reuse_milliseconds_left(void);

static inline bool reuse_period_is_over(void) {
    return reuse_is_watching() && reuse_milliseconds_left() == 0;
}

/* Returns how much lay unused throughout it. */
size_t reuse_end_period(void);

/* Whether anything is still to be watched, in another period. */
static inline bool reuse_has_memories(void) {
    return LOAD(reuse.learned) > 0 || LOAD(reuse.released) > 0;
}

/* The program has asked for all its free memory to go. */
void reuse_forget(void);
