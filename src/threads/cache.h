/* A thread's cache has a lease for each size class of slots, and bins for large slots and
 * blocks. None of that takes a lock, and only the free of a block that may go to a bin takes a
 * locked instruction.
 *
 * Another thread can *close* a cache. Once its own thread has passed a barrier and is not busy in
 * it, the other may empty it. The free of a slot uses only the balance, which is never another's to
 * change, and so it need not say that it is busy. */
#pragma once

#include "slabs/lease.h"
#include "threads/bins.h"

/* All zeros is a closed cache with nothing in it, and no calls left. */
typedef struct Cache {
    Lease leases[SLOT_CLASSES];
    size_t gate; /* malloc's fast path is for sizes below this, which is 0 while it is closed */
    Balance balance;
    bool is_busy;
    bool is_open;
    bool is_in_use; /* it may have a lease, or room in a bin */
    bool has_thread;
    bool is_frozen; /* a child of fork found it locked, and never uses it again */
    Lock lock;      /* for closing, opening and emptying */
    Arena *arena;
    size_t calls_between_looks;
    uint64_t last_look;
    size_t naps;   /* that others have waited for its thread to leave it */
    size_t misses; /* that took a lock */
    Account account;
    Bins bins;
} Cache;

/* Returns the gate. */
static ALWAYS_INLINE size_t cache_begin(Cache *cache) {
    STORE(cache->is_busy, true);
    COMPILER_FENCE();
    return LOAD_ACQUIRE(cache->gate);
}

static ALWAYS_INLINE void cache_end(Cache *cache) {
    STORE_RELEASE(cache->is_busy, false);
}

static ALWAYS_INLINE Lease *cache_lease(Cache *cache, size_t size_class) {
    Lease *lease = &cache->leases[size_class];
    __asm__("" : "+r"(lease)); /* or gcc works the address out again for each field */
    return lease;
}

/* The fast path of malloc. NULL if the slow one is needed. */
static ALWAYS_INLINE void *cache_pop(Cache *cache, size_t size) {
    void *p = NULL;
    if (LIKELY(size < cache_begin(cache))) {
        Lease *lease = cache_lease(cache, slot_class_for(size));
        if (LIKELY(lease->ready))
            p = lease_pop(lease, lease->ready);
    }
    cache_end(cache);
    return p;
}

/* The next two are for when that has failed, and take no lock either. */

static ALWAYS_INLINE void *cache_pop_refilled(Cache *cache, size_t size) {
    void *p = NULL;
    if (LIKELY(size < cache_begin(cache))) {
        Lease *lease = cache_lease(cache, slot_class_for(size));
        if (LIKELY(!lease->ready && !balance_is_spent(cache->balance)))
            p = lease_refill(lease, &cache->balance);
    }
    cache_end(cache);
    return p;
}

/* For a size above LARGEST_UNBINNED. */
static ALWAYS_INLINE void *cache_pop_binned(Cache *cache, size_t size) {
    size_t gate = cache_begin(cache);
    void *p = NULL;
    if (size < gate)
        p = bin_pop_slot(&cache->bins.of_class[slot_class_for(size)]);
    else if (gate > 0 && size <= LARGEST_CACHED)
        p = bin_pop_large(&cache->bins.of_class[regular_class_for(size)], GRANULE);
    cache_end(cache);
    return p;
}

/* The fast path of free. Does nothing, and says so, if the slow one is needed. */
static ALWAYS_INLINE bool cache_free(Cache *cache, void *p) {
    const MapEntry *entry = flat_entry(p);
    if (UNLIKELY(!entry))
        return false;
    Frame frame = entry_frame(entry);
    Slot slot = frame_slot_at(frame, p);
    return LIKELY(slot.seen == SLOT_LIVE) && slab_free(frame_slab(frame), slot, &cache->balance);
}

/* The rest are for the cache's own thread, while it is busy and the cache is open. */

/* A slot from the lease or the bin, or else from a new lease; or NULL. */
void *cache_take_slot(Cache *cache, size_t size);

/* A large block from its bin. Without one, `*size` becomes what to ask the heap for. */
void *cache_take_large(Cache *cache, size_t *size, size_t alignment);

/* Gives the thread's balance up to so many calls. */
void cache_allow_calls(Cache *cache, size_t calls);

/* For a thread that has ended, which need not be busy. The next one starts from half of what this
 * one has earned. */
void cache_leave(Cache *cache);

/* These are also for the thread that may empty a closed cache. The first gives back all that it
 * has, and the second also forgets what it has earned. */
void cache_flush(Cache *cache);
void cache_reset(Cache *cache);

/* Tells the ledger what the bins may be holding. */
void cache_post(Cache *cache);
