/* A slab is a block of the core that fills one frame, and is cut into headerless slots of one size.
 * Its record and its bitmaps are in the address map, where no overflow reaches them.
 *
 * A slot is available, or taken. A taken slot is live, or waits on its owner's stack (see bins.h),
 * or has been freed by another thread and not yet collected.
 *
 * A slab that is mostly empty can be cut anew for another size, around the blocks that survive in
 * it. It is then *mixed*: bitmaps of its own say where slots start and where blocks end.
 *
 * Unless it says otherwise, a function needs the owner's lock. */
#pragma once

#include "base/list.h"
#include "core/inspect.h"
#include "memory/address_map.h"

/* A size class is a slot's size in granules. Class 0 has no slots. */
#define LARGEST_SLOT ((size_t)1024)
#define CLASS_COUNT (LARGEST_SLOT / GRANULE + 1)

typedef struct SlabOwner SlabOwner;

typedef struct Slab {
    SlabOwner *owner; /* NULL while the frame is no slab; read without the lock */
    char *frame;
    Link owned;
    Link shelved;
    uint16_t taken; /* survivors included */
    uint16_t available;
    uint16_t slots;
    uint8_t size_class;
    uint8_t shelf;
    bool is_mixed;
    bool has_remote; /* another thread has freed into it; read without the lock */
} Slab;

_Static_assert(sizeof(Slab) <= sizeof(FrameRecord), "a slab's record must fit the address map");

/* A free slot, with its word of the live bitmap so that malloc need not look that up. */
typedef struct Slot {
    char *address;
    uint64_t *live_word;
} Slot;

static inline size_t class_for(size_t size) {
    return (size + GRANULE - 1) / GRANULE;
}

static inline Slab *slab_at(Window *window, const void *address) {
    return (Slab *)&window->records[frame_index(address)];
}

static inline SlabOwner *slab_owner(const Slab *slab) {
    return LOAD_ACQUIRE(slab->owner);
}

/* The size of a live block in a slab. Needs no lock. */
size_t slab_block_size(Window *window, const void *p);

/* Whether the block at this address can be handed out again as it is: false for a survivor. */
static inline bool slab_is_slot(Window *window, const void *p) {
    return !slab_at(window, p)->is_mixed || bitmap_test(window->starts, granule_index(p));
}

/* A new slab from an arena, or NULL. The caller gives it an owner. */
Slab *slab_create(Heap *arena, size_t size_class);

/* Returns a slab in which nothing is taken to the core. */
void slab_destroy(Slab *slab);

/* Takes the `count` lowest available slots, and writes them highest first. The owner's stack for
 * the class holds none of this slab's. Returns how many there were. */
size_t slab_take(Slab *slab, Slot *slots, size_t count);

/* Makes what other threads have freed available. */
void slab_collect(Slab *slab);

/* Whether other threads have freed everything that is taken. The first is a hint, and needs no
 * lock. */
bool slab_may_be_all_remote(Window *window, const void *address);
bool slab_is_all_remote(const Slab *slab);

/* Recomputes the counts from the bitmaps, as if the owner's stack were empty. */
void slab_recount(Slab *slab);

/* Cuts the free space for another class, if enough of it would be usable. No slot is on a stack. */
bool slab_recut(Slab *slab, size_t size_class);

/* A copy of a slab's layout. */
typedef struct SlabView {
    size_t slot_size;
    bool is_mixed;
    uint64_t starts[FRAME_WORDS]; /* of slots and of survivors */
    uint64_t ends[FRAME_WORDS];
    uint64_t live[FRAME_WORDS];
} SlabView;

void slab_view(const Slab *slab, SlabView *view);

/* The size of the block that starts at this granule. */
static inline size_t slab_view_size(const SlabView *view, size_t granule) {
    return (bitmap_find(view->ends, granule, FRAME_GRANULES, true) + 1 - granule) * GRANULE;
}

Breach slab_check(const Slab *slab);
