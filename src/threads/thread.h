/* A thread's record, its start and its end. */
#pragma once

#include <pthread.h>

#include "slabs/stock.h"

typedef struct __attribute__((aligned(64))) Thread {
    struct Thread *older;
    struct Thread *next_spare;
    /* The thread holds this, and it is robust: so the kernel says when the thread has ended without
     * running our destructor, as one does whose first malloc came in its last round of them. */
    pthread_mutex_t life;
    bool is_watched;
    Stock stock;
} Thread;

/* What is left before the profile's next sample, and before the checker's. One subtraction counts
 * down both. */
typedef union Countdown {
    struct {
        uint32_t bytes;
        uint32_t calls;
    };
    uint64_t both;
} Countdown;

#define LONGEST_COUNTDOWN ((uint32_t)INT32_MAX)

/* What the fast paths need. Without a record, or while an observer has to see each call, the first
 * or the second field is such that they always fail. */
typedef struct ThreadLocals {
    size_t largest_fast;
    uintptr_t free_bins;
    Bin *bins;
    Thread *self;
    bool has_ended;
    /* While allocations are only sampled, those within both may still come from the bins. */
    size_t largest_skipped;
    Countdown to_skip;
} ThreadLocals;

extern THREAD_LOCAL ThreadLocals locals;

typedef enum Diversion { DIVERT_NOTHING, DIVERT_MALLOC, DIVERT_BOTH } Diversion;

/* `at_end` runs in each thread once its slabs have been handed on. */
void threads_start(Diversion diversion, void (*at_end)(void));

Thread *thread_set_up(void);

/* NULL in core mode, in a thread that is ending, and when there is no memory. */
static inline Thread *thread_self(void) {
    Thread *self = locals.self;
    return LIKELY(self && !LOAD(self->stock.owner.is_frozen)) ? self : thread_set_up();
}

/* Records are reused and never unmapped. Their list only grows, so it needs no lock. */
Thread *threads_newest(void);

#define EACH_THREAD(thread)                                                                        \
    for (Thread * (thread) = threads_newest(); (thread); (thread) = (thread)->older)
