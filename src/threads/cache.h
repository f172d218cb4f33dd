/* The fast path. A thread's cache has a *bin* for each size class: a stack of free slots, which
 * malloc pops and free pushes, with no lock and no locked instruction on x86-64.
 *
 * The state byte, not the stack, is the truth. That is what stops a double free, whatever the
 * program has written into the block. Two frees that race may both see it live, but each writes
 * its own cache's mark, and only the one whose mark stayed can hand the slot out.
 *
 * Another thread can *close* a cache. Once this thread has passed a barrier and is not busy in it,
 * the other may empty it. */
#pragma once

#include "slabs/arena.h"

typedef struct Bin {
    Slot *top; /* one past the newest slot */
    Slot *floor;
    Slot *limit;
    uint64_t reciprocal; /* its class's */
} Bin;

/* See depth.h. */
typedef struct Misses {
    uint32_t count;   /* since the depth last changed */
    uint16_t flushed; /* and not fetched again since */
    uint16_t fetched; /* by this thread, up to a batch */
} Misses;

/* All zeros is a closed cache with nothing in it. */
typedef struct Cache {
    Bin bins[CLASS_COUNT];
    size_t fast_sizes; /* malloc's fast path is for sizes below this; 0 while closed */
    size_t fast_route; /* and free's for frames whose route is this plus a class */
    uint8_t mark;
    bool is_busy;
    bool is_open;
    bool takes_frees;  /* it is open, and no observer has to see them */
    uint8_t slab_kind; /* of its arena's frames */
    Arena *arena;
    size_t outbound_bytes;
    /* Slots of other arenas go back in batches, so that threads do not share lines of states. */
    Bin outbound;
    Misses misses[CLASS_COUNT];
    size_t depth_bytes;
    size_t stack_bytes;
    Account account;
    Lock lock; /* for closing and opening, and for the rest */
    bool has_thread;
    bool is_frozen; /* a child of fork found it locked, and never uses it again */
    size_t naps;    /* that others have waited for its thread to leave it */
} Cache;

/* What goes between a cache and an arena at once, at most. */
#define BATCH_BYTES (32 * KIB)
#define BATCH_SLOTS 63

#define DEEPEST 4095

static ALWAYS_INLINE void cache_begin(Cache *cache) {
    STORE(cache->is_busy, true);
    COMPILER_FENCE();
}

static ALWAYS_INLINE void cache_end(Cache *cache) {
    STORE_RELEASE(cache->is_busy, false);
}

/* Another thread may ask too. If it meets a stack that is moving, it gets 0. */
static inline size_t bin_count(const Bin *bin) {
    size_t count = ((uintptr_t)LOAD(bin->top) - (uintptr_t)LOAD(bin->floor)) / sizeof(Slot);
    return count <= DEEPEST ? count : 0;
}

/* How many it may hold. */
static inline size_t bin_depth(const Bin *bin) {
    return (size_t)(bin->limit - bin->floor);
}

static ALWAYS_INLINE Bin *cache_bin(Cache *cache, size_t size_class) {
    Bin *bin = &cache->bins[size_class];
    __asm__("" : "+r"(bin)); /* or gcc works the address out again for each field */
    return bin;
}

/* The functions on bins are for a cache that is busy and open. */
static ALWAYS_INLINE void *bin_pop(Bin *bin, uint8_t mark) {
    Slot *top = bin->top;
    if (UNLIKELY(top == bin->floor))
        return NULL;
    Slot slot = top[-1];
    if (UNLIKELY(LOAD(*slot.state) != mark))
        return NULL;
    STORE(bin->top, top - 1);
    STORE(*slot.state, STATE_LIVE);
    ASSUME(slot.address);
    return slot.address;
}

static ALWAYS_INLINE bool bin_has_room(const Bin *bin) {
    return LIKELY(bin->top != bin->limit);
}

/* A thread may be preempted after it has seen the slot live, and meanwhile another may free it too.
 * One instruction cannot be preempted, and without a lock prefix it is cheap. */
static ALWAYS_INLINE bool mark_if_live(uint8_t *state, uint8_t mark) {
    uint8_t expected = STATE_LIVE;
#if defined(__x86_64__) && !defined(__SANITIZE_THREAD__)
    bool was_live;
    __asm__ volatile("cmpxchgb %3, %1"
                     : "=@cce"(was_live), "+m"(*state), "+a"(expected)
                     : "q"(mark)
                     : "memory");
    return was_live;
#else
    bool was_live = __atomic_compare_exchange_n(state, &expected, mark, false, __ATOMIC_RELAXED,
                                                __ATOMIC_RELAXED);
    COMPILER_FENCE();
    return was_live;
#endif
}

/* The slot was live when its entry read as `frame`. If that has changed, its slab has been swept or
 * recut, or a racing free has emptied it; the slow path sorts that out. */
static ALWAYS_INLINE bool bin_push(Bin *bin, Slot slot, uint8_t mark, const MapEntry *entry,
                                   Frame frame) {
    Slot *top = bin->top;
    if (UNLIKELY(!mark_if_live(slot.state, mark)))
        return false;
    if (UNLIKELY(!entry_is(entry, frame))) {
        STORE(*slot.state, STATE_LIVE);
        return false;
    }
    *top = slot;
    STORE(bin->top, top + 1);
    return true;
}

/* NULL if the slow path is needed. */
static ALWAYS_INLINE void *cache_pop(Cache *cache, size_t size) {
    cache_begin(cache);
    void *p = LIKELY(size < LOAD_ACQUIRE(cache->fast_sizes))
                  ? bin_pop(cache_bin(cache, slot_class_for(size)), cache->mark)
                  : NULL;
    cache_end(cache);
    return p;
}

/* Does nothing, and says so, unless `p` is a live slot of the cache's arena and its bin has room.
 * While the cache is closed, only an empty frame has the route; its class has no bin. */
static ALWAYS_INLINE bool cache_push(Cache *cache, void *p) {
    const MapEntry *entry = flat_entry(p);
    if (UNLIKELY(!entry))
        return false;
    Frame frame = entry_frame(entry);
    cache_begin(cache);
    size_t size_class = frame.route ^ LOAD_ACQUIRE(cache->fast_route);
    bool is_pushed = false;
    if (LIKELY(size_class <= UINT8_MAX)) {
        Bin *bin = cache_bin(cache, size_class);
        Slot slot = {p, NULL};
        is_pushed = bin_has_room(bin) &&
                    slot_is_live(entry, frame, &bin->reciprocal, p, &slot.state) &&
                    bin_push(bin, slot, cache->mark, entry, frame);
    }
    cache_end(cache);
    return is_pushed;
}

/* A large block's state serves whatever starts in its frame, so a race may have left it stale. */
static ALWAYS_INLINE void *bin_pop_large(Cache *cache, size_t size_class, size_t alignment) {
    Bin *bin = cache_bin(cache, size_class);
    if (bin->top == bin->floor)
        return NULL;
    Slot block = bin->top[-1];
    Frame frame = entry_frame(CONTAINER_OF(block.state, MapEntry, state));
    bool is_current =
        frame_starts(frame, FRAME_LARGE, block.address) && frame.size_class == size_class;
    return is_current && is_aligned(block.address, alignment) ? bin_pop(bin, cache->mark) : NULL;
}

/* As cache_push, for any live block that has a class. */
static ALWAYS_INLINE bool bins_push(Cache *cache, void *p) {
    MapEntry *entry = map_entry(p);
    Frame frame = entry ? entry_frame(entry) : (Frame){0};
    Bin *bin = cache_bin(cache, frame.size_class);
    if (frame_starts(frame, FRAME_LARGE, p))
        return bin_has_room(bin) && LOAD(entry->state) == STATE_LIVE &&
               bin_push(bin, (Slot){p, &entry->state}, cache->mark, entry, frame);
    const SizeClass *size_class = &size_classes[frame.size_class];
    Slot slot = {p, NULL};
    if (frame.kind < FRAME_SLAB ||
        !slot_is_live(entry, frame, &size_class->reciprocal, p, &slot.state))
        return false;
    if (frame.kind == cache->slab_kind)
        return bin_has_room(bin) && bin_push(bin, slot, cache->mark, entry, frame);
    size_t bytes = cache->outbound_bytes + size_class->size;
    if (bytes > BATCH_BYTES || !bin_has_room(&cache->outbound) ||
        !bin_push(&cache->outbound, slot, STATE_OUTBOUND, entry, frame))
        return false;
    STORE(cache->outbound_bytes, bytes);
    return true;
}
