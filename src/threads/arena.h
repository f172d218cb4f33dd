/* The arenas are the heaps of the core that serve the process: one on the break for the main
 * thread, and a few on mappings for the others. A block that an arena hands out is marked in the
 * address map, so that free can trust the header before a pointer only when one is there. */
#pragma once

#include "core/heap.h"

#define MOST_ARENAS 256

/* The main arena uses the break only if no other malloc in the process does. */
void arena_start(bool may_use_break);

/* NULL if that arena does not exist. They are numbered from 0, the main one, without gaps. */
Heap *arena_at(size_t index);

/* NULL when there is no memory even for the heap's record. */
Heap *arena_main(void);

/* The arena for a new thread: the one that the fewest threads use. */
Heap *arena_attach(bool is_first_thread);
void arena_detach(const Heap *arena);
void arena_set_limit(size_t count);

/* Returns the payload, or NULL. */
void *arena_allocate(Heap *arena, const Request *request, Role role);

Fault arena_free(Block *block);

/* The same for a slab or a cached block, where there is no caller to blame for damage. */
void arena_retire(Block *block);

bool arena_resize(Block *block, size_t size);

void arena_hold_for_fork(void);
