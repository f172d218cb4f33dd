/* The heaps of the core that serve the process, one for each arena. The first is on the break, and
 * holds the chunks of all threads too.
 *
 * A block of a frame or more is *large*, and the address map describes it. Any other is found by
 * asking the heaps, which is slow; but where there are slabs, such blocks are few. */
#pragma once

#include "core/registry.h"

#define MOST_ARENAS 64

/* What a state byte says of a slot or a large block. Any other value is the mark of the thread
 * cache that it waits in; or the AND of two marks, if two frees have raced. */
enum {
    STATE_AVAILABLE,
    STATE_COVERED,         /* see slabs/recut.h */
    STATE_OUTBOUND = 0x1f, /* a mark: it is on its way back to another arena */
    STATE_LIVE = 0xff,     /* it is the program's */
};

#define MARKS 34

/* A mark is odd and has five bits set. So ANDing it into a state gives that mark if the state was
 * live, leaves the first two as they are, and makes of another mark a value that is none. */
static inline uint8_t mark_numbered(size_t number) {
    uint8_t mark = STATE_OUTBOUND;
    for (size_t left = number % MARKS + 1; left > 0; left -= count_bits(mark) == 5)
        mark += 2;
    return mark;
}

/* mallopt(M_MMAP_MAX, 0): no block has a mapping of its own, so any reserve serves any request. */
extern bool heaps_avoid_mappings HIDDEN;

/* Nothing is ever released. The policy sets this. */
extern bool heaps_keep_reserves HIDDEN;

static inline bool heaps_serve_every_size(void) {
    return options.core_mode || LOAD(heaps_avoid_mappings);
}

static inline bool heaps_have_slabs(void) {
    return !options.core_mode && !options.retains_too_little;
}

/* NULL when there is no memory even for its record. */
Heap *heap_of_arena(size_t arena);

/* Returns the payload, or NULL; the heap may be NULL too. A large block that comes out at exactly
 * the size requested gets `size_class`, which lets a cache keep it. */
void *heaps_allocate(Heap *heap, const Request *request, size_t size_class);

/* The same from an arena's heap; but a large block takes another's free pages before clean ones. */
void *heaps_allocate_for(size_t arena, const Request *request, size_t size_class);

/* The state of the large block at `p`, or STATE_AVAILABLE if the map has none there. */
static inline uint8_t large_state(Frame frame, const void *p) {
    return frame_starts(frame, FRAME_LARGE, p) ? LOAD(map_entry(p)->state) : STATE_AVAILABLE;
}

/* Whether a used block of the core waits in a cache. */
static inline bool large_is_cached(const void *p) {
    uint8_t state = large_state(frame_at(p), p);
    return state != STATE_AVAILABLE && state != STATE_LIVE;
}

static inline bool large_is_damaged(const void *p) {
    return large_state(frame_at(p), p) == STATE_LIVE && !block_is_live(block_of(p));
}

/* In the next three, `p` may be any pointer, and the heap of `arena` is asked first. */

/* 0 if it is no live block. */
size_t heaps_usable_size(const void *p, size_t arena);

/* Changes nothing, and returns a fault, unless it is a sound block in this state. */
Fault heaps_free(void *p, size_t arena, uint8_t state);

/* Makes a live block serve `size` bytes where it is, if it can. */
bool heaps_resize(void *p, size_t arena, size_t size);
