#include "threads/thread.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <unistd.h>

#include "memory/kernel.h"
#include "threads/arena.h"
#include "threads/huge.h"
#include "threads/orphans.h"

/* Each new thread checks on this many others; more than one, so that the dead cannot pile up. */
#define PROBES_PER_NEW_THREAD 2

/* Records beyond this many give their pages back while they wait for a new thread. */
#define WARM_SPARES 16

static Bins empty_bins;

THREAD_LOCAL ThreadLocals locals = {empty_bins, empty_bins, NULL, false};

static Lock lock;
static List running;
static List spares; /* never unmapped: other threads may still be about to lock one */
static bool any_thread_seen;

static pthread_key_t exit_key;
static bool has_exit_key;
static Diversion diverted;

static Thread *thread_of(Link *link) {
    return CONTAINER_OF(link, Thread, listed);
}

static void release_pages_within(void *start, size_t size) {
    Span pages = {align_up(start, page_size), align_down((char *)start + size, page_size)};
    if (pages.start < pages.end)
        kernel_release(pages);
}

/* Needs the list's lock. */
static void retire(Thread *thread) {
    cache_drain(&thread->cache);
    orphans_inherit(&thread->stock.owner);
    arena_detach(thread->stock.arena);
    list_remove(&running, &thread->listed);
    if (spares.count >= WARM_SPARES) {
        release_pages_within(thread->cache.rows, sizeof thread->cache.rows);
        release_pages_within(thread->stock.stack_slots, sizeof thread->stock.stack_slots);
    }
    list_append(&spares, &thread->listed);
}

static void on_thread_exit(void *thread) {
    locals = (ThreadLocals){empty_bins, empty_bins, NULL, true};
    bool held = lock_acquire(&lock);
    retire(thread);
    lock_release(&lock, held);
}

static bool is_gone(const Thread *thread) {
    return thread != locals.self && tgkill(getpid(), thread->id, 0) != 0 && errno == ESRCH;
}

/* A thread whose first allocation comes in its last round of destructors ends unnoticed, and so do
 * all the other threads in a child of fork. Needs the list's lock. */
static void retire_the_gone(size_t probes) {
    int saved_errno = errno;
    for (probes = min_size(probes, running.count); probes > 0; probes--) {
        Thread *thread = thread_of(running.first);
        if (is_gone(thread)) {
            retire(thread);
        } else {
            list_remove(&running, &thread->listed);
            list_append(&running, &thread->listed);
        }
    }
    errno = saved_errno;
}

static Thread *take_record(void) {
    if (!spares.last)
        return kernel_map(round_up(sizeof(Thread), page_size));
    Thread *thread = thread_of(spares.last);
    list_remove(&spares, &thread->listed);
    return thread;
}

static Thread *enlist(void) {
    bool held = lock_acquire(&lock);
    retire_the_gone(PROBES_PER_NEW_THREAD);
    Heap *arena = arena_attach(!any_thread_seen);
    Thread *thread = arena ? take_record() : NULL;
    if (thread) {
        any_thread_seen = true;
        thread->id = gettid();
        stock_reset(&thread->stock, arena);
        list_append(&running, &thread->listed);
    } else if (arena) {
        arena_detach(arena);
    }
    lock_release(&lock, held);
    return thread;
}

Thread *thread_set_up(void) {
    Thread *thread = options.core_mode || locals.has_ended ? NULL : enlist();
    if (!thread)
        return NULL;
    locals.self = thread;
    locals.malloc_bins = diverted == DIVERT_NOTHING ? thread->stock.owner.bins : empty_bins;
    locals.free_bins = diverted != DIVERT_BOTH ? thread->stock.owner.bins : empty_bins;
    /* Last, because it may allocate. */
    if (has_exit_key)
        pthread_setspecific(exit_key, thread);
    return thread;
}

void threads_start(Diversion diversion) {
    diverted = diversion;
    has_exit_key = pthread_key_create(&exit_key, on_thread_exit) == 0;
}

void threads_drain(void) {
    if (locals.self) {
        cache_drain(&locals.self->cache);
        stock_drain(&locals.self->stock);
    }
    bool held = lock_acquire(&lock);
    retire_the_gone(SIZE_MAX);
    lock_release(&lock, held);
    orphans_tidy();
}

void threads_hold_for_fork(void) {
    lock_hold_for_fork(&lock);
    LIST_EACH (link, &running)
        lock_hold_for_fork(&thread_of(link)->stock.owner.lock);
    /* A late remote free may be holding one of these for an instant. */
    LIST_EACH (link, &spares)
        lock_hold_for_fork(&thread_of(link)->stock.owner.lock);
    lock_hold_for_fork(&orphans.lock);
    arena_hold_for_fork();
    huge_hold_for_fork();
}

void threads_after_fork_in_child(void) {
    if (locals.self)
        locals.self->id = gettid();
}
