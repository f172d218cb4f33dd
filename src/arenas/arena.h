/* The arenas serve the process: the first for the main thread, and a few for the others.
 *
 * An arena is two heaps of the core. One holds the chunks and the other small blocks, on the break
 * for the main thread. Large blocks have a heap of their own, so that they never land in a huge
 * page that was meant for slabs. */
#pragma once

#include "base/list.h"
#include "core/registry.h"

#define MOST_ARENAS 64
#define SMALLEST_LARGE (60 * KIB + 1)

/* See chunks.h. The small heap's lock protects it. */
#define MOST_FRAMES 8
typedef struct ChunkPool {
    List with_room[MOST_FRAMES]; /* by their longest run of free frames */
    size_t bytes;
    bool is_grown;
} ChunkPool;

typedef struct Arena {
    Heap *heaps[2]; /* small, large */
    uint32_t attached;
    unsigned freezes;   /* of the small heap, when the pools were last used */
    ChunkPool pools[2]; /* sparse, dense */
} Arena;

/* mallopt(M_MMAP_MAX, 0): the small heap serves every size, so any reserve serves any request. */
extern bool arenas_avoid_mappings HIDDEN;

/* Then large and huge blocks come from the small heap too. */
static inline bool arenas_have_one_heap(void) {
    return options.core_mode || LOAD(arenas_avoid_mappings);
}

Arena *arena_main(void);
size_t arena_number(const Arena *arena);

/* The arena for a new thread: the one that the fewest threads use. */
Arena *arena_attach(bool is_first_thread);
void arena_detach(Arena *arena);
void arena_set_limit(size_t count);

/* The heap for blocks of this size. NULL when there is no memory even for its record. */
Heap *arena_heap(Arena *arena, size_t size);

static inline bool is_arena_heap(const Heap *heap) {
    return LOAD_ACQUIRE(heap->id) != PRIVATE_HEAP_ID;
}

/* Returns the payload, or NULL. The heap may be NULL too. */
void *arena_allocate(Heap *heap, const Request *request, Role role);

/* Locks and returns the heap in which `p` is a live block. NULL for any other pointer. */
Heap *arena_lock_holder(const void *p);

/* The heap of a block whose seal has been checked. */
Heap *arena_heap_of(const Block *block);

/* Frees a block of libmm's own, where there is no caller to blame for damage. */
void arena_retire(Block *block);
