#include "threads/thread.h"

#include <errno.h>

#include "page_heap/records.h"

/* Each new thread checks on this many others; more than one, so that the dead cannot pile up. */
#define CHECKS_PER_NEW_THREAD 2

/* A thread whose calls are far apart looks at the clock in each, and a busy one seldom. */
#define LONG_PAUSE_MILLISECONDS 50

size_t most_calls_between_looks;
Cache no_cache;
THREAD_LOCAL ThreadLocals locals = {.cache = &no_cache};

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
Thread *newest_thread;
static Thread *next_to_check;
static Thread *spares;
static size_t records_made;

static pthread_key_t exit_key;
static bool has_exit_key;
static void (*after_thread)(void);

Thread *threads_newest(void) {
    return LOAD_ACQUIRE(newest_thread);
}

static void add_spare(Thread *thread) {
    lock_acquire(&lock);
    thread->next_spare = spares;
    STORE_RELEASE(spares, thread);
    lock_release(&lock);
}

/* The caller holds the record's `life`, so nobody else retires it. */
static void retire(Thread *thread) {
    lock_acquire(&lock);
    thread->is_watched = false;
    lock_release(&lock);
    pthread_mutex_unlock(&thread->life);
    cache_abandon(&thread->cache);
    arena_detach(thread->cache.arena);
    add_spare(thread);
}

/* A thread that was set up after its destructors leaves the value on its stack, for the next. */
static void on_thread_exit(void *thread) {
    if (thread != locals.thread)
        return;
    locals = (ThreadLocals){.cache = &no_cache, .is_ending = true, .to_skip = locals.to_skip};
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
        Thread *thread = next_to_check ? next_to_check : newest_thread;
        bool has_ended = thread && has_ended_unnoticed(thread);
        next_to_check = thread ? thread->older : NULL;
        lock_release(&lock);
        if (has_ended)
            retire(thread);
    }
}

/* Needs the lock. */
static Thread *take_record(void) {
    Thread *thread = spares;
    if (thread) {
        spares = thread->next_spare;
    } else if ((thread = record_allocate(0, sizeof *thread))) {
        thread->cache.mark = mark_numbered(records_made++);
        thread->older = newest_thread;
        STORE_RELEASE(newest_thread, thread);
    }
    return thread;
}

static void watch(Thread *thread) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    lock_acquire(&lock);
    thread->is_watched = pthread_mutex_init(&thread->life, &attributes) == 0 &&
                         pthread_mutex_trylock(&thread->life) == 0;
    lock_release(&lock);
}

static Thread *enlist(void) {
    for (;;) {
        lock_acquire(&lock);
        Thread *thread = take_record();
        lock_release(&lock);
        if (!thread)
            return NULL;
        Arena *arena = arena_attach(!thread->older);
        if (!arena) {
            add_spare(thread);
            return NULL;
        }
        if (cache_adopt(&thread->cache, arena))
            return thread;
        arena_detach(arena);
    }
}

void thread_set_up(void) {
    if (options.core_mode)
        return;
    int saved_errno = errno;
    check_on_others();
    Thread *thread = enlist();
    if (thread) {
        watch(thread);
        locals.thread = thread;
        locals.cache = &thread->cache;
        /* Last, because it may allocate. */
        if (has_exit_key)
            pthread_setspecific(exit_key, thread);
    }
    errno = saved_errno;
}

void thread_look_up(Cache *cache) {
    uint64_t now = kernel_milliseconds();
    size_t calls = min_size(2 * cache->calls_between_looks + 1, LOAD(most_calls_between_looks));
    cache->calls_between_looks = now - cache->last_look < LONG_PAUSE_MILLISECONDS ? calls : 0;
    cache->last_look = now;
    STORE(cache->calls_left, (int32_t)cache->calls_between_looks);
}

void threads_start(Diversion diversion, void (*at_end)(void)) {
    after_thread = at_end;
    cache_diversion = diversion;
    classes_start();
    has_exit_key = pthread_key_create(&exit_key, on_thread_exit) == 0;
}
