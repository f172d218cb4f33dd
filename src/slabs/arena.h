/* An arena keeps lists of slabs under one lock, which a few threads share. It is only a hint of who
 * uses them: any thread returns slots to any arena, and a slab moves to one that needs it.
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

/* A class with so many sparse slabs can spare them for other classes. */
#define SPARSE_SLABS_TO_SPARE 8

typedef struct ClassSlabs {
    List lists[LIST_NONE];
    size_t available; /* slots; read without the lock */
} ClassSlabs;

typedef struct Arena {
    Lock lock;
    uint32_t epoch;
    uint32_t number;
    uint32_t threads;
    size_t used_bytes; /* these three are sums over its slabs */
    size_t used_blocks;
    size_t charge;
    List charged;                                  /* oldest first */
    uint64_t donors[SLOT_CLASSES / WORD_BITS + 1]; /* classes with slabs to spare; read unlocked */
    Account account;
    ClassSlabs classes[SLOT_CLASSES];
} Arena;

/* The arena for a new thread: one that the fewest use. NULL when there is no memory. */
Arena *arena_attach(bool is_first_thread);
void arena_detach(Arena *arena);
void arenas_set_limit(size_t count);

/* They are made in order, and never destroyed. NULL past the last. */
extern Arena *arenas[] HIDDEN;
Arena *arena_numbered(size_t number);
size_t arenas_count(void);

#define EACH_ARENA(arena)                                                                          \
    for (Arena * (arena) = arena_numbered(0); (arena);                                             \
         (arena) = arena_numbered((arena)->number + 1))

void arena_lock(Arena *arena);

/* They are locked in the order of their numbers, so the first may be unlocked meanwhile. */
void arena_lock_second(Arena *held, Arena *other);

/* Locks the arena of the slab that holds this address, and finds that. NULL if there is none. */
Arena *arena_lock_slab(const void *address, Slab **slab);

/* Also tells the ledger what has changed. */
void arena_unlock(Arena *arena);

/* The rest need the lock. */

static inline bool arena_has(const Arena *arena, const Slab *slab) {
    return slab->epoch == arena->epoch;
}

/* The slab that has waited longest on a list, or NULL. */
static inline Slab *arena_first(const Arena *arena, size_t size_class, SlabList list) {
    Link *link = arena->classes[size_class].lists[list].first;
    return link ? CONTAINER_OF(link, Slab, listed) : NULL;
}

void arena_add(Arena *arena, Slab *slab);

/* The address map still leads here, until the slab is added again or destroyed. */
void arena_remove(Arena *arena, Slab *slab);

/* Every change to a slab's counts stands between these two. The first ends its being swept, and the
 * second files it anew. */
void arena_begin_change(Arena *arena, Slab *slab);
void arena_end_change(Arena *arena, Slab *slab);

/* Counts one taken slot as available, unless that would need the slab filed anew. */
static ALWAYS_INLINE bool arena_put_quickly(Arena *arena, Slab *slab) {
    size_t size = slab_slot_size(slab);
    SlabList list = list_for(slab, slab_used_bytes(slab) - size);
    if (slab->list != list || !slab->is_charged || slab->taken <= 1 || !arena_has(arena, slab))
        return false;
    ClassSlabs *slabs = &arena->classes[slab->size_class];
    STORE(slabs->available, slabs->available + 1);
    slab->available++;
    slab->taken--;
    arena->used_bytes -= size;
    arena->used_blocks--;
    arena->charge += size;
    return true;
}

/* Gives the frames of a slab that seems empty back to their chunk. False if it was not. */
bool arena_destroy(Arena *arena, Slab *slab);
