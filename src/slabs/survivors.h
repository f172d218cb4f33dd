/* When a program moves on to other sizes, a few blocks stay behind in many slabs. Such a slab
 * can be cut anew for another class, with slots in the gaps. Its old blocks become
 * *survivors*: they leave the live bitmap, so that the fast path never takes one for a slot, and
 * two bitmaps of their own say where they start and end.
 *
 * Unless it says otherwise, a function needs the owner's lock. */
#pragma once

#include "slabs/slab.h"

/* The size of the survivor that starts here, or 0. Needs no lock. */
size_t survivor_size(const Window *window, const void *p);

void survivor_free(Slab *slab, const void *p);

/* Does nothing, and says so, if a slot is in the bin or too little would be usable. The caller is
 * the owner's thread, and the slab is on no shelf. */
bool survivors_recut(Slab *slab, size_t size_class);
