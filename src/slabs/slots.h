/* How slots leave the arenas and come back to them. Each function takes the locks that it needs. */
#pragma once

#include "slabs/arena.h"

/* Marks up to `wanted` slots for a request of `size` bytes, and writes them to the start of
 * `slots`, the lowest address last. Returns how many, which is 0 when there is no memory. */
size_t slots_fetch(Arena *arena, size_t size_class, size_t size, Slot *slots, size_t wanted,
                   uint8_t mark);

/* Gives back slots of any arenas, which should have this mark. */
void slots_return(const Slot *slots, size_t count, uint8_t mark);

/* Frees a live slot with no cache. False, with nothing changed, for any other pointer. */
bool slot_free(void *p);

/* The size of a live slot, and 0 for any other pointer. */
size_t slot_usable_size(const void *p);
