#include "threads/closing.h"

#include "threads/depth.h"
#include "threads/refill.h"

Diversion cache_diversion;

static void set_open(Cache *cache, bool is_open) {
    Diversion diversion = LOAD(cache_diversion);
    Gate gate = {0};
    if (is_open && diversion != DIVERT_BOTH) {
        gate.mark = cache->mark;
        gate.kind = cache->slab_kind;
        gate.sizes = diversion == DIVERT_NOTHING ? LARGEST_SLOT + 1 : 0;
    }
    STORE_RELEASE(cache->gate.word, gate.word);
    STORE_RELEASE(cache->is_open, is_open);
}

/* False, and not locked, if it is frozen. */
static bool lock_cache(Cache *cache) {
    if (UNLIKELY(lock_acquire(&cache->lock))) {
        STORE(cache->is_frozen, true);
        set_open(cache, false);
        ledger_post(&cache->account, IN_CACHES, 0);
    }
    if (UNLIKELY(cache->is_frozen))
        lock_release(&cache->lock);
    return !LOAD(cache->is_frozen);
}

static void empty(Cache *cache) {
    if (cache_may_hold_anything(cache)) {
        flush_all(cache);
        depth_reset(cache);
    }
    STORE(cache->naps, 0);
}

bool cache_reopen(Cache *cache) {
    if (!lock_cache(cache))
        return false;
    empty(cache);
    set_open(cache, true);
    lock_release(&cache->lock);
    return true;
}

bool cache_adopt(Cache *cache, Arena *arena) {
    if (!lock_cache(cache))
        return false;
    cache->arena = arena;
    cache->slab_kind = (uint8_t)(FRAME_SLAB + arena->number);
    STORE(cache->has_thread, true);
    depth_note_new_thread(cache);
    depth_post(cache);
    set_open(cache, true);
    lock_release(&cache->lock);
    return true;
}

/* The bins keep their depth, which spares a short thread most of the slow paths. */
void cache_abandon(Cache *cache) {
    if (!lock_cache(cache))
        return;
    flush_all(cache);
    STORE(cache->has_thread, false);
    STORE_RELEASE(cache->is_busy, false);
    depth_post(cache);
    lock_release(&cache->lock);
}

void cache_follow_diversion(Cache *cache) {
    if (!lock_cache(cache))
        return;
    set_open(cache, cache->is_open);
    lock_release(&cache->lock);
}

bool cache_close(Cache *cache) {
    if (!cache_may_hold_anything(cache) || !lock_cache(cache))
        return false;
    set_open(cache, false);
    lock_release(&cache->lock);
    return true;
}

bool cache_drain(Cache *cache, bool has_passed_barrier) {
    if (!cache_may_hold_anything(cache) || !lock_cache(cache))
        return true;
    bool is_in_use = cache->has_thread && (!has_passed_barrier || LOAD_ACQUIRE(cache->is_busy));
    bool is_done = cache->is_open || !is_in_use;
    if (!cache->is_open && !is_in_use)
        empty(cache);
    lock_release(&cache->lock);
    return is_done;
}
