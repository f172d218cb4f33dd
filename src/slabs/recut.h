/* When a program moves on to other sizes, a few blocks stay behind in many slabs. Such a slab can
 * be *recut* for another class. It gets a record for that class, whose slots are covered where a
 * *survivor* overlaps them. Its earlier records stay in a ring with it while they have survivors:
 *
 *     earlier   | . | # | . | . | . | . | . | # | . |
 *     current   |covered |available|available|covered|
 *
 * The fast path sees only the current record, so a survivor's free takes the arena's lock. Every
 * function here needs that. */
#pragma once

#include "slabs/arena.h"

/* Takes a slab that is in no arena's lists, and returns its new current record. NULL if too little
 * of it would be available. */
Slab *recut(Slab *slab, size_t size_class);

/* The record, `slab` or an earlier one, in which a slot in this state starts at `p`; or NULL. */
static inline Slab *recut_find(Slab *slab, const void *p, uint8_t expected, uint8_t **state) {
    size_t offset = (size_t)((const char *)p - slab->run.span.start);
    Slab *each = slab;
    do {
        size_t index;
        if (find_slot(offset, size_classes[each->size_class].reciprocal, &index) &&
            LIKELY(LOAD(each->states[index]) == expected)) {
            *state = &each->states[index];
            return each;
        }
    } while ((each = each->next) != slab);
    return NULL;
}

/* Frees a survivor of `slab`, whose state is in `earlier`. */
void recut_put(Slab *slab, Slab *earlier, uint8_t *state);
