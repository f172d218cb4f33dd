#include "process/process.h"

#include "arenas/huge.h"
#include "process/diagnose.h"
#include "process/known.h"
#include "process/retention.h"
#include "slabs/remote.h"

void *process_allocate_slot(const Request *request) {
    /* Slabs start on frames, so slots whose size is a multiple of the alignment are aligned. */
    if (!locals.self || request->size > LARGEST_BINNED || request->alignment > FRAME_SIZE ||
        options.retain < LEAST_RETAINED_FOR_SLABS)
        return NULL;
    Request rounded = {.size = round_up(max_size(request->size, 1), request->alignment),
                       .alignment = request->alignment,
                       .zeroed = request->zeroed};
    return stock_allocate(&locals.self->stock, &rounded);
}

static void *allocate_from(Arena *arena, const Request *request) {
    bool is_huge = (request->size >= SMALLEST_HUGE || request->alignment >= SMALLEST_HUGE) &&
                   !arenas_have_one_heap();
    void *p = is_huge ? huge_allocate(request) : NULL;
    size_t heap_size = request->density == DENSITY_UNKNOWN ? request->size : 0;
    return p ? p : arena_allocate(arena_heap(arena, heap_size), request, ROLE_LIVE);
}

/* Under a limit, what is missing may be retained, or free in another heap. */
static COLD void *allocate_in_need(Arena *arena, const Request *request) {
    if (request->size > PTRDIFF_MAX)
        return NULL;
    retention_make_room();
    void *p = allocate_from(arena, request);
    EACH_HEAP (heap)
        if (!p && is_arena_heap(heap))
            p = arena_allocate(heap, request, ROLE_LIVE);
    return p;
}

void *process_allocate_block(const Request *request) {
    Arena *arena = locals.self ? locals.self->stock.arena : arena_main();
    void *p = allocate_from(arena, request);
    return LIKELY(p) ? p : allocate_in_need(arena, request);
}

/* What waits in the bins of other large sizes may be all that the request needs. */
static void *allocate_before_growing(Stock *stock, Request request) {
    request.must_fit = true;
    void *p = arena_allocate(arena_heap(stock->arena, request.size), &request, ROLE_LIVE);
    if (!p)
        stock_flush(stock, SMALLEST_LARGE);
    return p;
}

void *process_allocate(const Request *request) {
    Thread *self = thread_self();
    if (self)
        stock_heed_closing(&self->stock);
    void *p = process_allocate_slot(request);
    if (!p && self && self->stock.has_large_bins && request->size > LARGEST_SLOT &&
        request->size < SMALLEST_HUGE)
        p = allocate_before_growing(&self->stock, *request);
    return p ? p : process_allocate_block(request);
}

static NOINLINE Fault free_block(void *p) {
    Heap *heap = huge_size(p) ? NULL : arena_lock_holder(p);
    if (!heap)
        return huge_free(p) ? FAULT_NONE : diagnose(p);
    size_t size = block_usable(block_of(p));
    known_forget(p);
    Fault fault = heap_free(heap, block_of(p));
    heap_unlock(heap);
    if (locals.self)
        stock_note_core_free(&locals.self->stock, size);
    return fault;
}

static ALWAYS_INLINE bool free_slot(void *p) {
    Window *window = window_find(p);
    Slab *slab = window ? slab_at(window, p) : NULL;
    Thread *self = locals.self;
    if (self)
        stock_heed_closing(&self->stock);
    return slab &&
           (self ? stock_free(&self->stock, window, slab, p) : remote_free(window, slab, p));
}

bool process_free_slot(void *p) {
    return free_slot(p);
}

Fault process_free(void *p) {
    return free_slot(p) ? FAULT_NONE : free_block(p);
}

Found process_find(const void *p) {
    Window *window = window_find(p);
    Slab *slab = window ? slab_at(window, p) : NULL;
    size_t size = slab ? remote_live_size(window, slab, p) : 0;
    if (size > 0)
        return (Found){TIER_SLOT, size, slab};
    size = huge_size(p);
    if (size > 0)
        return (Found){TIER_HUGE, size, NULL};
    Heap *heap = arena_lock_holder(p);
    if (!heap)
        return (Found){TIER_NONE, 0, NULL};
    size = block_usable(block_of(p));
    known_note(p, size);
    heap_unlock(heap);
    return (Found){TIER_BLOCK, size, NULL};
}
