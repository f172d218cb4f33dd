/* The heaps of the core that serve the process, one for each arena. The first is on the break, and
 * holds the chunks of all threads too.
 *
 * A block of a frame or more is *large*, and the address map describes it. Any other is found by
 * asking the heaps, which is slow; but where there are slabs, such blocks are few. */
#pragma once

#include "core/registry.h"

#define MOST_ARENAS 64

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

/* Of two threads that try to take a live large block out at once, exactly one succeeds. */
static ALWAYS_INLINE bool large_take_out(MapEntry *entry, Frame live) {
    uint64_t taken_out = live.word - FRAME_LARGE + FRAME_TAKEN_OUT;
    if (libc_is_single_threaded()) {
        STORE(entry->frame.word, taken_out);
        return true;
    }
    return __atomic_compare_exchange_n(&entry->frame.word, &live.word, taken_out, false,
                                       __ATOMIC_ACQUIRE, __ATOMIC_RELAXED);
}

static ALWAYS_INLINE void large_set_live(MapEntry *entry) {
    STORE_RELEASE(entry->frame.word, LOAD(entry->frame.word) - FRAME_TAKEN_OUT + FRAME_LARGE);
}

/* Whether a used block of the core waits in a bin. */
static inline bool large_is_cached(const void *p) {
    return frame_starts(frame_at(p), FRAME_TAKEN_OUT, p);
}

static inline bool large_is_damaged(const void *p) {
    return frame_starts(frame_at(p), FRAME_LARGE, p) && !block_is_live(block_of(p));
}

/* In the next three, `p` may be any pointer, and the heap of `arena` is asked first. */

/* 0 if it is no live block. */
size_t heaps_usable_size(const void *p, size_t arena);

/* Changes nothing, and returns a fault, unless it is a sound block: a live one for FRAME_LARGE,
 * or with FRAME_TAKEN_OUT one from the caller's bin. */
Fault heaps_free(void *p, size_t arena, FrameKind kind);

/* Makes a live block serve `size` bytes where it is, if it can. */
bool heaps_resize(void *p, size_t arena, size_t size);
