/* The fast path. A thread's cache has a *bin* for each size class: a stack of free slots, which
 * malloc pops and free pushes, with no lock and no locked instruction on x86-64.
 *
 * The state byte, not the stack, is the truth. That is what stops a double free, whatever the
 * program has written into the block. Two frees that race may both see it live, but each ANDs
 * its own cache's mark into it, and only a cache whose mark is then the state hands the slot out.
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

/* What the fast paths ask of a cache, in one load. All zeros while it is closed. */
typedef union Gate {
    uint64_t word;
    struct {
        uint8_t mark;
        uint8_t kind;   /* free's fast path is for frames of this kind */
        uint32_t sizes; /* and malloc's for sizes below this */
    };
} Gate;

_Static_assert(offsetof(Gate, kind) == offsetof(Frame, kind), "they are compared in place");

static ALWAYS_INLINE bool gate_admits(Gate gate, Frame frame) {
    return ((gate.word ^ frame.word) & (Frame){.kind = UINT8_MAX}.word) == 0;
}

/* All zeros is a closed cache with nothing in it. */
typedef struct Cache {
    Bin bins[CLASS_COUNT];
    Gate gate;
    uint8_t mark;
    bool is_busy;
    bool is_open;
    uint8_t slab_kind; /* of its arena's frames */
    /* Now and then malloc takes the slow path all the same, where it looks at the clock. */
    int32_t calls_left;
    Arena *arena;
    size_t outbound_bytes;
    size_t foreign_kept; /* since one was last sent home */
    Bin outbound;        /* slots of other arenas, which go back in batches */
    Misses misses[CLASS_COUNT];
    size_t depth_bytes;
    size_t stack_bytes;
    size_t calls_between_looks;
    uint64_t last_look;
    Account account;
    Lock lock; /* for closing and opening, and for the rest */
    bool has_thread;
    bool is_frozen; /* a child of fork found it locked, and never uses it again */
    size_t naps;    /* that others have waited for its thread to leave it */
} Cache;

/* What goes between a cache and an arena at once, at most. */
#define BATCH_BYTES (32 * KIB)
#define BATCH_SLOTS 63

/* A slot of another arena that has just been freed is the warmest there is. But threads that kept
 * such slots would come to share lines of states, so after so many, one is sent home. */
#define MOST_FOREIGN_KEPT 15

#define DEEPEST 4095

static ALWAYS_INLINE Gate cache_begin(Cache *cache) {
    STORE(cache->is_busy, true);
    COMPILER_FENCE();
    return (Gate){LOAD_ACQUIRE(cache->gate.word)};
}

static ALWAYS_INLINE void cache_end(Cache *cache) {
    STORE_RELEASE(cache->is_busy, false);
}

static inline bool cache_may_hold_anything(const Cache *cache) {
    return LOAD(cache->account.posted[IN_CACHES]) > 0;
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

/* A thread may be preempted after it has seen the slot live, and meanwhile another may free it too.
 * So the mark is ANDed in, which gives the mark only if the slot is still live. One instruction
 * cannot be preempted, and without a lock prefix it costs what a store does. */
static ALWAYS_INLINE void mark_state(uint8_t *state, uint8_t mark) {
#if defined(__x86_64__) && !defined(__SANITIZE_THREAD__)
    __asm__ volatile("andb %1, %0" : "+m"(*state) : "q"(mark) : "memory", "cc");
#else
    __atomic_fetch_and(state, mark, __ATOMIC_RELAXED);
    COMPILER_FENCE();
#endif
}

/* The slot was live when its entry read as `frame`. If that has changed, its slab has been swept or
 * recut, or a racing free has emptied it; the slow path sorts that out. */
static ALWAYS_INLINE bool bin_push(Bin *bin, Slot slot, uint8_t mark, const MapEntry *entry,
                                   Frame frame) {
    Slot *top = bin->top;
    if (UNLIKELY(top == bin->limit))
        return false;
    mark_state(slot.state, mark);
    if (UNLIKELY(!entry_is(entry, frame))) {
        if (LOAD(*slot.state) == mark)
            STORE(*slot.state, STATE_LIVE);
        return false;
    }
    *top = slot;
    STORE(bin->top, top + 1);
    return true;
}

/* NULL if the slow path is needed. */
static ALWAYS_INLINE void *cache_pop(Cache *cache, size_t size) {
    Gate gate = cache_begin(cache);
    void *p = LIKELY(size < gate.sizes) && LIKELY(--cache->calls_left >= 0)
                  ? bin_pop(cache_bin(cache, slot_class_for(size)), gate.mark)
                  : NULL;
    cache_end(cache);
    return p;
}

/* Does nothing, and says so, unless `p` is a live slot of the cache's arena and its bin has room.
 * While the cache is closed, only an empty frame is admitted; its class has no slots. */
static ALWAYS_INLINE bool cache_push(Cache *cache, void *p) {
    const MapEntry *entry = flat_entry(p);
    if (UNLIKELY(!entry))
        return false;
    Frame frame = entry_frame(entry);
    Gate gate = cache_begin(cache);
    bool is_pushed = false;
    if (LIKELY(gate_admits(gate, frame))) {
        Bin *bin = cache_bin(cache, frame.size_class);
        Slot slot = {p, NULL};
        is_pushed = slot_is_live(entry, frame, bin->reciprocal, p, &slot.state) &&
                    bin_push(bin, slot, gate.mark, entry, frame);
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

/* As cache_pop, for a size above LARGEST_SLOT. */
static ALWAYS_INLINE void *cache_pop_large(Cache *cache, size_t size) {
    void *p = cache_begin(cache).sizes > 0 && size <= LARGEST_CACHED && --cache->calls_left >= 0
                  ? bin_pop_large(cache, regular_class_for(size), GRANULE)
                  : NULL;
    cache_end(cache);
    return p;
}

/* As cache_push, for any live block that has a class. */
static ALWAYS_INLINE bool bins_push(Cache *cache, void *p) {
    MapEntry *entry = map_entry(p);
    Frame frame = entry ? entry_frame(entry) : (Frame){0};
    Bin *bin = cache_bin(cache, frame.size_class);
    if (frame_starts(frame, FRAME_LARGE, p))
        return LOAD(entry->state) == STATE_LIVE &&
               bin_push(bin, (Slot){p, &entry->state}, cache->mark, entry, frame);
    const SizeClass *size_class = &size_classes[frame.size_class];
    Slot slot = {p, NULL};
    if (frame.kind < FRAME_SLAB ||
        !slot_is_live(entry, frame, size_class->reciprocal, p, &slot.state))
        return false;
    if (frame.kind == cache->slab_kind)
        return bin_push(bin, slot, cache->mark, entry, frame);
    if (cache->foreign_kept < MOST_FOREIGN_KEPT && bin_push(bin, slot, cache->mark, entry, frame)) {
        cache->foreign_kept++;
        return true;
    }
    size_t bytes = cache->outbound_bytes + size_class->size;
    if (bytes > BATCH_BYTES || !bin_push(&cache->outbound, slot, STATE_OUTBOUND, entry, frame))
        return false;
    STORE(cache->outbound_bytes, bytes);
    cache->foreign_kept = 0;
    return true;
}
