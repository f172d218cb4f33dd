/* A thread's record, its start and its end. A thread has a cache, and nothing else. */
#pragma once

#include <pthread.h>

#include "threads/closing.h"

typedef struct Thread {
    Cache cache;
    struct Thread *older;
    struct Thread *next_spare;
    /* The thread holds this, and it is robust: so the kernel says when the thread has ended without
     * running our destructor, as one does that got its record in its last round of them. Under
     * qemu-user nothing says so, and such a thread leaves its cache behind. */
    pthread_mutex_t life;
    bool is_watched;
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

typedef struct ThreadLocals {
    Cache *cache; /* the record's, or `no_cache` */
    Thread *thread;
    bool is_ending;
    uint8_t calls_without_cache;
    /* While allocations are only sampled, those within both may still come from the bins. */
    size_t largest_skipped;
    Countdown to_skip;
} ThreadLocals;

extern THREAD_LOCAL ThreadLocals locals;

/* It is never opened, so the fast paths need no test for a missing cache. */
extern Cache no_cache HIDDEN;

/* `at_end` runs in each thread once its cache has been emptied. */
void threads_start(Diversion diversion, void (*at_end)(void));

/* Gives the thread a record, unless the mode is core or there is no memory. */
void thread_set_up(void);

/* A thread that only frees, or whose destructor has run, gets a cache once it has made so many
 * calls. The few that libc makes for a dying thread set nothing up. */
#define CALLS_FOR_A_CACHE 32

/* The caller's cache, busy and open; or NULL. */
static inline Cache *thread_enter_cache(bool is_to_free) {
    if (UNLIKELY(!locals.thread) && (is_to_free || locals.is_ending) &&
        locals.calls_without_cache < CALLS_FOR_A_CACHE) {
        locals.calls_without_cache++;
        return NULL;
    }
    if (UNLIKELY(!locals.thread || LOAD(locals.thread->cache.is_frozen)))
        thread_set_up();
    return cache_enter(locals.cache) ? locals.cache : NULL;
}

/* The policy sets this. */
extern size_t most_calls_between_looks HIDDEN;

/* Sets the countdown to the next slow call, which has run out. */
void thread_look_up(Cache *cache);

static inline size_t thread_arena(void) {
    return locals.thread ? locals.thread->cache.arena->number : 0;
}

/* Records are reused and never freed. Their list only grows, so it needs no lock. */
extern Thread *newest_thread HIDDEN;
Thread *threads_newest(void);

#define EACH_THREAD(thread)                                                                        \
    for (Thread * (thread) = threads_newest(); (thread); (thread) = (thread)->older)
