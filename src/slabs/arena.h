/* An arena keeps lists of slabs under one lock, which one thread or a few share. It is only a hint
 * of who uses them: any thread returns slots to any arena, and a slab moves to one that needs it.
 *
 * A child of fork that finds an arena locked cannot trust its lists. It starts a new *epoch*, and
 * so abandons the slabs: their blocks stay valid and can be freed, but are not reused. */
#pragma once

#include "slabs/slab.h"

typedef enum SlabList { LIST_DENSE, LIST_SPARSE, LIST_NONE } SlabList;

/* A slab is sparse while at most half of it is used. */
static ALWAYS_INLINE SlabList list_for(const Slab *slab, size_t used_bytes) {
    return used_bytes <= slab_bytes(slab) / 2 ? LIST_SPARSE : LIST_DENSE;
}

/* A class with more sparse slabs than this can spare them for other classes. */
#define SPARSE_SLABS_TO_SPARE 8

/* Of the slabs that count as retained, oldest first. A sweep has found a *pinned* one to have a
 * page that only a cache keeps. */
typedef enum SlabQueue { NOT_QUEUED, SLABS_UNSWEPT, SLABS_EMPTY, SLABS_PINNED } SlabQueue;

typedef struct ClassSlabs {
    List lists[LIST_NONE];
    uint32_t available; /* slots; read without the lock */
    uint32_t frames;
    Slab *spares; /* see spares.h */
} ClassSlabs;

// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): it keeps cache lines apart
typedef struct Arena {
    Lock lock;
    uint32_t epoch;
    size_t used_bytes; /* these three are sums over its slabs */
    size_t used_slots;
    size_t charge;
    size_t spare_bytes;
    List queues[SLABS_PINNED];
    Account account;
    /* Other threads read these without the lock. */
    _Alignas(64) uint32_t number;
    uint32_t threads;
    bool has_work_for_a_sweep;
    uint64_t donors[SLOT_CLASSES / WORD_BITS + 1]; /* classes with slabs to spare */
    _Alignas(64) ClassSlabs classes[SLOT_CLASSES];
} Arena;

/* The first thread has the first arena to itself, unless there is only one. NULL when there is no
 * memory. */
Arena *arena_attach(bool is_first_thread);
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

/* Also tells the ledger what has changed. */
void arena_unlock(Arena *arena);

/* The rest need the lock. */

static inline bool arena_has(const Arena *arena, const Slab *slab) {
    return slab->epoch == arena->epoch;
}

static inline bool arena_has_frame(const Arena *arena, Frame frame) {
    return frame_is_slab(frame) && frame.kind % MOST_ARENAS == arena->number;
}

/* The slab that has waited longest on a list, or NULL. */
static inline Slab *arena_first(const Arena *arena, size_t size_class, SlabList list) {
    Link *link = arena->classes[size_class].lists[list].first;
    return link ? CONTAINER_OF(link, Slab, listed) : NULL;
}

void arena_add(Arena *arena, Slab *slab);

/* The address map still leads here, until the slab is added again or destroyed. */
void arena_remove(Arena *arena, Slab *slab);

/* A change to a slab's counts stands between these two. The first ends its being swept, and the
 * second files it anew. */
void arena_begin_change(Arena *arena, Slab *slab);
void arena_end_change(Arena *arena, Slab *slab);

/* Counts taken slots as available, unless that would need the slab filed anew. */
static ALWAYS_INLINE bool arena_return_quickly(Arena *arena, Slab *slab, size_t count) {
    size_t bytes = count * slab_slot_size(slab);
    if (slab->taken <= count || slab->queue != SLABS_UNSWEPT ||
        slab->list != list_for(slab, slab_used_bytes(slab) - bytes))
        return false;
    ClassSlabs *slabs = &arena->classes[slab->size_class];
    STORE(slabs->available, slabs->available + (uint32_t)count);
    slab->available += count;
    slab->taken -= count;
    arena->used_bytes -= bytes;
    arena->used_slots -= count;
    arena->charge += bytes;
    return true;
}

static inline List *arena_queue(Arena *arena, SlabQueue queue) {
    return &arena->queues[queue - 1];
}

/* The slab that has waited longest there, or NULL. */
static inline Slab *arena_oldest(Arena *arena, SlabQueue queue) {
    Link *link = arena_queue(arena, queue)->first;
    return link ? CONTAINER_OF(link, Slab, queued) : NULL;
}

void arena_set_queue(Arena *arena, Slab *slab, SlabQueue queue);

/* Ends a slab that seems empty, and returns its frames; or none, if it was not empty. */
Run arena_dissolve(Arena *arena, Slab *slab);

/* The same, and gives them back to their chunk. */
bool arena_destroy(Arena *arena, Slab *slab);
