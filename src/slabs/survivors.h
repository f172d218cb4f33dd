/* When a program moves on to other sizes, a few blocks stay behind in many slabs. Such a slab, if
 * it is one frame, can be cut anew for another class. Its old blocks become *survivors*: they leave
 * the live bitmap, so that the fast path never takes one for a slot, and two bitmaps of their own
 * say where they start and end. The slots that they overlap are not used while they last.
 *
 * Unless it says otherwise, a function needs the owner's lock. */
#pragma once

#include "slabs/slab.h"

#define LARGEST_RECUT KIB

/* The size of the survivor that starts here, or 0. Needs no lock. */
size_t survivor_size(const Window *window, const void *p);

/* Marks the granules of the frame at which a slot of this size would overlap a survivor. */
void survivors_block(const Slab *slab, size_t slot_size, uint64_t blocked[FRAME_WORDS]);

void survivor_free(Slab *slab, const void *p);

/* Does nothing, and says so, if a slot is in the bin or too little would be usable. The caller is
 * the owner's thread, and the slab is on no shelf. */
bool survivors_recut(Slab *slab, size_t size_class);
