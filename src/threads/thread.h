/* What each thread has to itself, from its first allocation until it ends. */
#pragma once

#include <sys/types.h>

#include "threads/cache.h"
#include "threads/stock.h"

/* A thread that allocates little touches few of these pages. */
typedef struct Thread {
    Link listed;
    pid_t id;
    Stock stock;
    Cache cache;
} Thread;

typedef struct ThreadLocals {
    /* What the fast paths of malloc and free use. Until the thread has bins, and while observers
     * must see each call, these point at bins that are always empty: that saves them a test. */
    Bin *malloc_bins;
    Bin *free_bins;
    Thread *self;
    bool has_ended; /* calls from later destructors must not set the thread up again */
} ThreadLocals;

extern THREAD_LOCAL ThreadLocals locals;

/* Which calls must bypass the fast path. */
typedef enum Diversion { DIVERT_NOTHING, DIVERT_MALLOC, DIVERT_BOTH } Diversion;

void threads_start(Diversion diversion);

/* NULL in core mode, in a thread that has ended, and when there is no memory. */
Thread *thread_set_up(void);

static inline Thread *thread_self(void) {
    return LIKELY(locals.self) ? locals.self : thread_set_up();
}

/* Gives back what this thread, and threads that are gone, have cached. */
void threads_drain(void);

void threads_hold_for_fork(void);
void threads_after_fork_in_child(void);
