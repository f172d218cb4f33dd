/* An arena keeps lists of slabs under one lock, which one thread or a few share. It is only a hint
 * of who uses them: any thread frees into any slab, and a slab moves to an arena that needs it.
 *
 * A child of fork that finds an arena locked cannot trust its lists. It starts a new *epoch*, and
 * so abandons the slabs: their blocks stay valid and can be freed, but are not reused. */
#pragma once

#include "slabs/slab.h"

/* Of a class's slabs that have enough available to be worth a lease, oldest first: those have had
 * the most time to collect free slots. An empty one has nothing live, and no lease. */
typedef enum SlabList { LIST_NONE, LIST_PARTIAL, LIST_EMPTY, LISTS } SlabList;

/* Of all slabs, oldest first. */
typedef enum SlabQueue { NOT_QUEUED, SLABS_UNSWEPT, SLABS_SWEPT, SLABS_EMPTY } SlabQueue;

typedef struct ClassSlabs {
    List lists[LISTS - 1];
    uint32_t offered; /* the listed ones' available slots; read without the lock */
    uint32_t frames;
    uint32_t sparse; /* slabs that are partial, and at most half live */
} ClassSlabs;

typedef struct Arena {
    Lock lock;
    uint32_t epoch;
    /* Only their sums over all arenas and threads mean anything. They may be negative. */
    size_t used_bytes;
    size_t used_slots;
    size_t held; /* by its slabs, less what a sweep has found that it cannot release */
    size_t empty_bytes;
    size_t swings;            /* from too many empty slabs to too few, since the last sweep */
    size_t evicted_bytes;     /* in this swing */
    uint64_t evicted_classes; /* modulo 64 */
    List queues[SLABS_EMPTY];
    List doomed; /* these are destroyed once the lock has been given up */
    Account account;
    /* Other threads read these without the lock. */
    _Alignas(64) uint32_t number;
    uint32_t threads;
    bool has_work_for_a_sweep;
    uint64_t donors[SLOT_CLASSES / WORD_BITS + 1]; /* classes with slabs to spare */
    _Alignas(64) ClassSlabs classes[SLOT_CLASSES];
} Arena;

/* Each arena has partly used slabs of its own, so only a thread that often needs its lock gets one
 * to itself. The first thread has the first. */
typedef enum Tenant { FIRST_THREAD, QUIET_THREAD, BUSY_THREAD } Tenant;

/* NULL when there is no memory. */
Arena *arena_attach(Tenant tenant);
void arena_detach(Arena *arena);
void arenas_set_limit(size_t count);
size_t arenas_threads(void);

/* They are made in order, and never destroyed. NULL past the last. */
extern Arena *arenas[] HIDDEN;
size_t arenas_count(void);

static inline Arena *arena_numbered(size_t number) {
    return LOAD_ACQUIRE(arenas[number]);
}

#define EACH_ARENA(arena)                                                                          \
    for (Arena * (arena) = arena_numbered(0); (arena);                                             \
         (arena) = arena_numbered((arena)->number + 1))

void arena_abandon_slabs(Arena *arena);

static inline void arena_lock(Arena *arena) {
    if (UNLIKELY(lock_acquire(&arena->lock)))
        arena_abandon_slabs(arena);
}

/* They are locked in the order of their numbers, so `held` may be unlocked meanwhile. */
void arena_lock_second(Arena *held, Arena *other);

/* Locks the arena of the slab that holds this address, and finds that. NULL if there is none. */
Arena *arena_lock_slab(const void *address, Slab **slab);

/* Also destroys the empty slabs that it may not keep, and tells the ledger what has changed. */
void arena_unlock(Arena *arena);

/* The rest need the lock. */

static inline bool arena_has(const Arena *arena, const Slab *slab) {
    return slab->epoch == arena->epoch;
}

static inline List *arena_list(Arena *arena, size_t size_class, SlabList list) {
    return &arena->classes[size_class].lists[list - 1];
}

static inline List *arena_queue(Arena *arena, SlabQueue queue) {
    return &arena->queues[queue - 1];
}

/* The slab that has waited longest there, or NULL. */
static inline Slab *arena_oldest(Arena *arena, SlabQueue queue) {
    Link *link = arena_queue(arena, queue)->first;
    return link ? CONTAINER_OF(link, Slab, queued) : NULL;
}

static inline void arena_count_taken(Arena *arena, ptrdiff_t slots, ptrdiff_t bytes) {
    arena->used_slots += (size_t)slots;
    arena->used_bytes += (size_t)bytes;
}

/* Takes over the sums of the caller's own balance. */
static inline void arena_settle(Arena *arena, Balance *balance) {
    arena_count_taken(arena, -balance_slots(*balance), -balance_bytes(*balance));
    STORE(*balance, *balance - balance_sums(*balance));
}

/* It needs a new slab. */
void arena_note_shortage(Arena *arena, size_t size_class);

void arena_add(Arena *arena, Slab *slab);

/* The address map still leads here, until the slab is added again or destroyed. */
void arena_remove(Arena *arena, Slab *slab);

/* For an empty one. */
void arena_destroy(Arena *arena, Slab *slab);

/* Puts a slab where its counts say, as one that has not been swept, and sets its next review. Its
 * leases are about to hand out `leased` slots, whose frees are to bring no review. */
void arena_file(Arena *arena, Slab *slab, size_t leased);

/* Counts it from its states first. */
void arena_review(Arena *arena, Slab *slab);

void arena_file_as_swept(Arena *arena, Slab *slab);
