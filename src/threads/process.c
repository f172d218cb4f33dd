#include "threads/process.h"

#include <string.h>

#include "core/retention.h"
#include "threads/arena.h"
#include "threads/diagnose.h"
#include "threads/huge.h"
#include "threads/orphans.h"
#include "threads/remote.h"

static void *allocate_slot(Thread *self, const Request *request) {
    /* Slots whose size is a multiple of the alignment are aligned, except in mixed slabs. */
    size_t size_class = class_for(round_up(max_size(request->size, 1), request->alignment));
    Bin *bin = &self->stock.owner.bins[size_class];
    if ((!bin_can_pop(bin) && !stock_refill(&self->stock, size_class)) ||
        !is_aligned(bin->top[-1].address, request->alignment))
        return NULL;
    void *p = bin_pop(bin);
    return request->zeroed ? memset(p, 0, size_class * GRANULE) : p;
}

static void *allocate_uncached(Heap *arena, const Request *request) {
    bool is_huge = !options.core_mode &&
                   (request->size >= SMALLEST_HUGE || request->alignment >= SMALLEST_HUGE);
    void *p = is_huge ? huge_allocate(request) : NULL;
    return p || !arena ? p : arena_allocate(arena, request, ROLE_LIVE);
}

/* Under a limit, what is missing may be cached, retained, or free in another thread's arena. */
static COLD void *allocate_in_need(const Request *request) {
    if (request->size > PTRDIFF_MAX)
        return NULL;
    process_trim();
    void *p = allocate_uncached(arena_main(), request);
    for (size_t index = 1; !p && arena_at(index); index++)
        p = arena_allocate(arena_at(index), request, ROLE_LIVE);
    return p;
}

static void *allocate_block(Thread *self, const Request *request) {
    if (self && request->alignment == GRANULE && cache_takes_size(request->size)) {
        void *p = cache_take(&self->cache, request->size);
        if (p)
            return request->zeroed ? memset(p, 0, block_usable(block_of(p))) : p;
    }
    void *p = allocate_uncached(self ? self->stock.arena : arena_main(), request);
    return p ? p : allocate_in_need(request);
}

void *process_allocate(const Request *request) {
    Thread *self = thread_self();
    bool is_small = request->size <= LARGEST_SLOT && request->alignment <= LARGEST_SLOT;
    void *p = self && is_small ? allocate_slot(self, request) : NULL;
    return p ? p : allocate_block(self, request);
}

void *process_allocate_block(const Request *request) {
    return allocate_block(thread_self(), request);
}

static bool free_slot(Window *window, void *p) {
    Thread *self = locals.self;
    Slab *slab = slab_at(window, p);
    /* A thread that frees what an ended thread allocated is likely to carry on its work. */
    if (self && slab_owner(slab) == &orphans && remote_is_live(window, p))
        orphans_adopt(&self->stock.owner, slab);
    if (self && slab_owner(slab) == &self->stock.owner)
        return stock_free(&self->stock, window, p);
    return remote_free(window, p);
}

static Fault free_block(Block *block) {
    if (UNLIKELY(!block_is_live(block)))
        return diagnose(block_payload(block));
    if (!block_mark_freed(block))
        return FAULT_FREED;
    size_t size = block_usable(block);
    if (locals.self && cache_make_room(&locals.self->cache, size)) {
        cache_put(&locals.self->cache, block, size);
        return FAULT_NONE;
    }
    Fault fault = arena_free(block);
    if (UNLIKELY(fault != FAULT_NONE))
        block_set_role(block, ROLE_LIVE);
    return fault;
}

Fault process_free(void *p) {
    Window *window = window_find(p);
    if (window && frame_is_slab(window, p))
        return free_slot(window, p) ? FAULT_NONE : diagnose(p);
    if (window && window_is_live(window, p))
        return free_block(block_of(p));
    return huge_free(p) ? FAULT_NONE : diagnose(p);
}

Found process_find(const void *p) {
    Found nothing = {TIER_NONE, 0};
    Window *window = window_find(p);
    if (window && window_is_live(window, p)) {
        const Slab *slab = slab_at(window, p);
        if (!frame_is_slab(window, p))
            return block_is_live(block_of(p)) ? (Found){TIER_BLOCK, block_usable(block_of(p))}
                                              : nothing;
        bool is_live = !LOAD(slab->has_remote) || remote_is_live(window, p);
        return is_live ? (Found){TIER_SLOT, slab_block_size(window, p)} : nothing;
    }
    Span huge = huge_from(p);
    return p && huge.start == p ? (Found){TIER_HUGE, span_size(huge)} : nothing;
}

bool process_owns(const void *p) {
    Window *window = window_find(p);
    if (!window || !window_is_live(window, p))
        return p && huge_from(p).start == p;
    if (frame_is_slab(window, p))
        return remote_is_live(window, p);
    bool owns = false;
    for (size_t index = 0; !owns && arena_at(index); index++) {
        bool held = heap_lock(arena_at(index));
        owns = heap_has_live_block(arena_at(index), p);
        heap_unlock(arena_at(index), held);
    }
    return owns;
}

size_t process_trim(void) {
    threads_drain();
    return retention_trim();
}
