/* When a program moves on to other sizes, a few blocks stay behind in many slabs. Such a slab can
 * be *recut* for another class. It gets a record for that class, whose slots are covered where a
 * *survivor* overlaps them. Its earlier records stay in a ring with that one:
 *
 *     earlier   | . | # | . | . | . | . | . | # | . |
 *     current   |covered |  free   |  free   |covered|
 *
 * The address map leads only to the current record, so a survivor's free takes the arena's lock.
 * One that began before the change ends in the earlier record, which is as good. Every function
 * here needs that lock. */
#pragma once

#include "slabs/slab.h"

/* Takes a slab that has no lease and is in no arena's lists, and returns its new current record.
 * NULL if too little of it would be available. */
Slab *recut(Slab *slab, size_t size_class);

/* Uncovers the slots whose survivors have gone, and returns the bytes of those that are left. */
size_t recut_review(Slab *slab);

/* The record, `slab` or an earlier one, in which such a slot starts at `p`; or NULL. */
static inline Slab *recut_find(Slab *slab, const void *p, SlotState expected, Slot *slot) {
    Slab *each = slab;
    do {
        if ((*slot = slab_slot_at(each, p)).seen & expected)
            return each;
    } while ((each = each->next) != slab);
    return NULL;
}
