/* The fast path tells the ledger nothing, so all the free bytes of a slab count as retained: any of
 * its pages may have emptied. *Settling* a slab looks at its pages instead. The empty ones go back
 * to the heap as idle, and the rest is written off. Frees into it then take the slow path, where
 * the first of them makes it count again.
 *
 * Any thread can do this under the owner's lock, with no word to the owner's thread. */
#pragma once

#include "slabs/owner.h"

/* True only if a live slot starts on each page that it has not given back. This is quick. */
bool settle_finds_nothing(const Slab *slab);

/* It is destroyed if nothing in it is live or in the bin. */
void settle_slab(Owner *owner, Slab *slab);

/* Settles the slabs of one roll, oldest first, until the charge has fallen by `wanted`. Takes the
 * owner's lock. */
void settle_roll(Owner *owner, Roll roll, size_t wanted);
