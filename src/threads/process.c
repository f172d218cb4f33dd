#include "threads/process.h"

#include <string.h>

#include "core/registry.h"
#include "core/retention.h"
#include "memory/huge_pages.h"
#include "threads/arena.h"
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
        return process_diagnose(block_payload(block));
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
        return free_slot(window, p) ? FAULT_NONE : process_diagnose(p);
    if (window && window_is_live(window, p))
        return free_block(block_of(p));
    return huge_free(p) ? FAULT_NONE : process_diagnose(p);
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

static bool diagnose_slot(const void *p, Fault *fault) {
    Window *window = window_find(p);
    bool held;
    SlabOwner *owner = window ? shelves_lock_owner(slab_at(window, p), &held) : NULL;
    if (!owner)
        return false;
    SlabView view;
    slab_view(slab_at(window, p), &view);
    lock_release(&owner->lock, held);
    size_t granule = granule_index(p) % FRAME_GRANULES;
    size_t start = excess(bitmap_end(view.live, NULL, 0, granule), 1);
    bool is_inside = start > 0 && start + slab_view_size(&view, start) / GRANULE > granule;
    *fault = is_inside || granule == 0 ? FAULT_INTERIOR : FAULT_FREED;
    return true;
}

typedef struct Inquiry {
    const void *p;
    Fault fault;
} Inquiry;

static void ask_heap(Heap *heap, void *context) {
    Inquiry *inquiry = context;
    bool held = heap_lock(heap);
    Fault fault = heap_judge(heap, inquiry->p);
    bool is_inside = heap_region_of(heap, inquiry->p) != NULL;
    heap_unlock(heap, held);
    if (heap->id == PRIVATE_HEAP_ID)
        fault = is_inside ? FAULT_OTHER_HEAP : FAULT_FOREIGN;
    /* A block that is live again by now was free when it was looked up. */
    if (is_inside || inquiry->fault == FAULT_FOREIGN)
        inquiry->fault = fault == FAULT_NONE ? FAULT_FREED : fault;
}

COLD Fault process_diagnose(const void *p) {
    Inquiry inquiry = {p, FAULT_FOREIGN};
    if (!is_aligned(p, GRANULE))
        return FAULT_MISALIGNED;
    if (diagnose_slot(p, &inquiry.fault))
        return inquiry.fault;
    if (span_contains(huge_from(p), p))
        return FAULT_INTERIOR;
    registry_each(ask_heap, &inquiry);
    return inquiry.fault == FAULT_FOREIGN && huge_was_freed(p) ? FAULT_FREED : inquiry.fault;
}

/* A block that grows in small steps would otherwise move, or take a lock, at every one. */
size_t process_size_with_slack(size_t usable, size_t size) {
    return options.realloc_has_slack && size > usable ? max_size(size, usable + usable / 4) : size;
}

/* A block keeps a tail that is not worth the trouble of freeing. */
static bool can_stay_as_it_is(Found found, size_t size) {
    if (size > found.usable)
        return false;
    if (found.tier == TIER_SLOT)
        return found.usable - size < max_size(found.usable / 2, GRANULE);
    return found.usable - size < process_tolerated_slack(found.usable);
}

void *process_resize(void *p, Found found, size_t size) {
    if (can_stay_as_it_is(found, size))
        return p;
    if (found.tier == TIER_SLOT || size > PTRDIFF_MAX)
        return NULL;
    size_t ample = process_size_with_slack(found.usable, size);
    if (found.tier == TIER_BLOCK) {
        Block *block = block_of(p);
        return arena_resize(block, ample) || (ample > size && arena_resize(block, size)) ? p : NULL;
    }
    if (size < SMALLEST_HUGE / 2)
        return NULL;
    /* Whole huge pages, or each step of growth would leave one of them in ordinary pages. */
    void *moved =
        options.realloc_has_slack ? huge_resize(p, round_up(ample, HUGE_PAGE_SIZE)) : NULL;
    return moved ? moved : huge_resize(p, size);
}

void *process_reallocate(void *p, Found found, size_t size) {
    void *moved = process_resize(p, found, size);
    if (moved)
        return moved;
    Request request = plain_request(process_size_with_slack(found.usable, size));
    moved = process_allocate(&request);
    if (!moved && request.size > size) {
        request.size = size;
        moved = process_allocate(&request);
    }
    if (!moved)
        return size <= found.usable ? p : NULL;
    memcpy(moved, p, min_size(found.usable, size));
    Fault fault = process_free(p);
    if (UNLIKELY(fault != FAULT_NONE))
        fault_defer(fault, p);
    return moved;
}

size_t process_trim(void) {
    threads_drain();
    return retention_trim();
}
