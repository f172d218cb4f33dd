#include "threads/thread.h"

#include <errno.h>

#include "slabs/orphans.h"

/* Each new thread checks on this many others; more than one, so that the dead cannot pile up. */
#define CHECKS_PER_NEW_THREAD 2

/* A few stocks wait for the next thread with the bins that they have earned, which spares a short
 * one the slow paths. Only a small one keeps its slabs too, since no other thread can use those. */
#define MOST_WARM_SPARES 8
#define LARGEST_WARM_STOCK (2 * MIB)

#define RECORDS_AT_ONCE 128

/* No tag is anywhere near. */
#define NO_BINS ((uintptr_t)1 << 62)

THREAD_LOCAL ThreadLocals locals = {.free_bins = NO_BINS};

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
static Thread *newest;
static Thread *next_to_check;
static Thread *spares[2]; /* cold, warm */
static size_t warm_spares;
static Thread first_record;
static Thread *next_record = &first_record;
static size_t records_left = 1;

static pthread_key_t exit_key;
static bool has_exit_key;
static Diversion diverted;
static void (*after_thread)(void);

Thread *threads_newest(void) {
    return LOAD_ACQUIRE(newest);
}

/* The caller holds the record's `life`, so nobody else retires it. */
static void retire(Thread *thread) {
    Stock *stock = &thread->stock;
    lock_acquire(&lock);
    thread->is_watched = false;
    /* Counted at once, since many threads may be ending together. */
    bool is_warm = warm_spares < MOST_WARM_SPARES && !LOAD(stock->owner.is_frozen);
    warm_spares += is_warm;
    lock_release(&lock);
    pthread_mutex_unlock(&thread->life);
    if (!owner_lock(&stock->owner))
        return;
    arena_detach(stock->arena);
    stacks_stop_sharing(stock);
    stock->owner.has_thread = false;
    bool is_small = stock->owner.slab_bytes <= LARGEST_WARM_STOCK;
    owner_unlock(&stock->owner);
    if (!is_warm) {
        stock_close(stock, false);
        stock_drain(stock, false);
        orphans_inherit(&stock->owner);
        stock_release_tables(stock);
    } else if (!is_small) {
        stock_flush(stock, 1);
        orphans_inherit(&stock->owner);
    }
    lock_acquire(&lock);
    thread->next_spare = spares[is_warm];
    STORE_RELEASE(spares[is_warm], thread);
    lock_release(&lock);
}

static void on_thread_exit(void *thread) {
    locals = (ThreadLocals){.free_bins = NO_BINS, .has_ended = true, .to_skip = locals.to_skip};
    retire(thread);
    after_thread();
}

/* Needs the lock. Returns with its `life` held, if so. */
static bool has_ended_unnoticed(Thread *thread) {
    int result = thread->is_watched ? pthread_mutex_trylock(&thread->life) : EBUSY;
    if (result == EOWNERDEAD)
        pthread_mutex_consistent(&thread->life);
    return result == EOWNERDEAD;
}

static void check_on_others(void) {
    for (int i = 0; i < CHECKS_PER_NEW_THREAD; i++) {
        lock_acquire(&lock);
        Thread *thread = next_to_check ? next_to_check : newest;
        bool has_ended = thread && has_ended_unnoticed(thread);
        next_to_check = thread ? thread->older : NULL;
        lock_release(&lock);
        if (has_ended)
            retire(thread);
    }
}

/* Records lie close together, since they stay resident. Their tables do not. */
static Thread *new_record(void) {
    if (records_left == 0) {
        STORE_RELEASE(next_record, kernel_map(RECORDS_AT_ONCE * sizeof(Thread)));
        STORE_RELEASE(records_left, next_record ? RECORDS_AT_ONCE : 0);
    }
    Thread *thread = records_left > 0 ? &next_record[records_left - 1] : NULL;
    if (!thread || !owner_init(&thread->stock.owner))
        return NULL;
    STORE_RELEASE(records_left, records_left - 1);
    thread->older = newest;
    thread->stock.owner.has_bins = true;
    STORE_RELEASE(newest, thread);
    return thread;
}

static Thread *take_record(void) {
    bool is_warm = spares[true] != NULL;
    Thread *thread = spares[is_warm];
    /* A child of fork may have counted threads that never came. */
    warm_spares = is_warm ? excess(warm_spares, 1) : 0;
    if (!thread)
        return new_record();
    spares[is_warm] = thread->next_spare;
    return thread;
}

static bool watch(Thread *thread) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    return pthread_mutex_init(&thread->life, &attributes) == 0 &&
           pthread_mutex_trylock(&thread->life) == 0;
}

static Thread *enlist(void) {
    check_on_others();
    for (;;) {
        lock_acquire(&lock);
        bool is_first = !newest;
        Thread *thread = take_record();
        if (thread)
            thread->is_watched = watch(thread);
        lock_release(&lock);
        if (!thread)
            return NULL;
        if (owner_lock(&thread->stock.owner)) {
            thread->stock.arena = arena_attach(is_first);
            thread->stock.owner.has_thread = true;
            owner_unlock(&thread->stock.owner);
            return thread;
        }
    }
}

Thread *thread_set_up(void) {
    Thread *thread = options.core_mode || locals.has_ended ? NULL : enlist();
    if (!thread)
        return NULL;
    Bin *bins = thread->stock.owner.bins;
    locals.largest_fast = diverted == DIVERT_NOTHING ? LARGEST_SLOT : 0;
    locals.free_bins = diverted == DIVERT_BOTH ? NO_BINS : (uintptr_t)bins;
    locals.bins = bins;
    locals.self = thread;
    /* Last, because it may allocate. */
    if (has_exit_key)
        pthread_setspecific(exit_key, thread);
    return thread;
}

void threads_start(Diversion diversion, void (*at_end)(void)) {
    after_thread = at_end;
    diverted = diversion;
    has_exit_key = pthread_key_create(&exit_key, on_thread_exit) == 0;
}
