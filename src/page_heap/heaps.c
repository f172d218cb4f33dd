#include "page_heap/heaps.h"

#include "core/inspect.h"

/* A heap with less free memory than this is probably about to use it. */
#define LEAST_BORROWED_FROM (2 * MIB)

bool heaps_avoid_mappings;
bool heaps_keep_reserves;

static Heap *heaps[MOST_ARENAS];

Heap *heap_of_arena(size_t arena) {
    Heap *heap = LOAD_ACQUIRE(heaps[arena]);
    if (LIKELY(heap))
        return heap;
    unsigned flags = (options.best_fit ? HEAP_BEST_FIT : 0) | (arena == 0 ? HEAP_USES_BREAK : 0);
    if (heaps_have_slabs())
        flags |= HEAP_FOR_LARGE;
    return heap_create_once(&heaps[arena], flags, (unsigned)arena);
}

/* Needs the lock. A large block that the map has no memory for is found as a small one is. */
static void describe(const Block *block, size_t size_class) {
    char *p = block_payload(block);
    bool is_large = block_usable(block) >= FRAME_SIZE && !options.core_mode;
    MapEntry *entry = is_large ? map_cover(p, block_heap_id(block) == 0) : NULL;
    if (!entry)
        return;
    Frame frame = {.large = {.offset = (uintptr_t)p % FRAME_SIZE / GRANULE,
                             .arena = block_heap_id(block),
                             .granules = block_usable(block) / GRANULE}};
    frame.kind = FRAME_LARGE;
    frame.size_class = (uint8_t)size_class;
    STORE(entry->state, STATE_LIVE);
    STORE_RELEASE(entry->frame.word, frame.word);
}

static void forget(const void *p) {
    if (frame_starts(frame_at(p), FRAME_LARGE, p))
        frame_set(p, (Frame){0});
}

/* A program that never lets memory go touches a reserve so as to have no page faults later. That
 * has to include the tables that will describe blocks there. */
static COLD void prepare_reserve(const Region *region, const Block *block) {
    kernel_populate(region->tables);
    for (char *at = align_down(block, LEAF_SPAN); at < block_end(block); at += LEAF_SPAN)
        if (map_cover(at, block_heap_id(block) == 0))
            kernel_populate(
                (Span){align_down(map_entry(at), page_size), (char *)(map_entry(at) + MAP_FANOUT)});
}

void *heaps_allocate(Heap *heap, const Request *request, size_t size_class) {
    if (UNLIKELY(!heap))
        return NULL;
    heap_lock(heap);
    Allocation allocation = heap_allocate(heap, request, ROLE_LIVE);
    Block *block = allocation.block;
    if (LIKELY(block))
        describe(block, block_usable(block) == request->size ? size_class : 0);
    if (UNLIKELY(LOAD(heaps_avoid_mappings)) && block && request->size >= MIB &&
        LOAD(heaps_keep_reserves) && allocation.region->last <= (Block *)block_end(block))
        prepare_reserve(allocation.region, block);
    heap_unlock(heap);
    if (block)
        heap_finish(&allocation, request);
    return block ? block_payload(block) : NULL;
}

static size_t free_bytes_of(const Heap *heap) {
    return LOAD(heap->account.posted[IDLE]) + LOAD(heap->account.posted[LAZY]);
}

void *heaps_allocate_for(size_t arena, const Request *request, size_t size_class) {
    Heap *own = heap_of_arena(arena);
    size_t worth_borrowing = max_size(request->size, LEAST_BORROWED_FROM);
    /* New pages are zero already. */
    if (own && !request->zeroed && request->size >= FRAME_SIZE &&
        ledger_free_pages() >= free_bytes_of(own) + worth_borrowing) {
        Request on_dirty = *request;
        on_dirty.must_be_dirty = true;
        void *p = heaps_allocate(own, &on_dirty, size_class);
        for (size_t step = 1; !p && step < MOST_ARENAS; step++) {
            Heap *heap = LOAD_ACQUIRE(heaps[(arena + step) % MOST_ARENAS]);
            if (heap && free_bytes_of(heap) >= worth_borrowing)
                p = heaps_allocate(heap, &on_dirty, size_class);
        }
        if (p)
            return p;
    }
    return heaps_allocate(own, request, size_class);
}

static bool lock_if_holder(Heap *heap, const void *p, uint8_t state) {
    heap_lock(heap);
    Frame frame = frame_at(p);
    bool holds = frame_starts(frame, FRAME_LARGE, p)
                     ? frame.large.arena == heap->id && large_state(frame, p) == state
                     : state == STATE_LIVE && is_arena_heap(heap) && heap_has_live_block(heap, p);
    if (!holds)
        heap_unlock(heap);
    return holds;
}

/* Locks and returns the heap in which `p` is a block in this state, or NULL. */
static Heap *lock_holder(const void *p, size_t arena, uint8_t state) {
    Frame frame = frame_at(p);
    Heap *likeliest =
        LOAD_ACQUIRE(heaps[frame_starts(frame, FRAME_LARGE, p) ? frame.large.arena : arena]);
    if (LIKELY(likeliest && lock_if_holder(likeliest, p, state)))
        return likeliest;
    EACH_HEAP (heap)
        if (heap != likeliest && is_arena_heap(heap) && lock_if_holder(heap, p, state))
            return heap;
    return NULL;
}

size_t heaps_usable_size(const void *p, size_t arena) {
    Frame frame = frame_at(p);
    if (large_state(frame, p) == STATE_LIVE)
        return frame.large.granules * GRANULE;
    Heap *heap = lock_holder(p, arena, STATE_LIVE);
    if (!heap)
        return 0;
    size_t usable = block_usable(block_of(p));
    heap_unlock(heap);
    return usable;
}

Fault heaps_free(void *p, size_t arena, uint8_t state) {
    Heap *heap = lock_holder(p, arena, state);
    if (!heap)
        return FAULT_FOREIGN;
    /* First, so that no racing free can take it, and before its address may be another heap's. */
    Frame frame = frame_at(p);
    forget(p);
    Fault fault = block_is_live(block_of(p)) ? heap_free(heap, block_of(p)) : FAULT_DAMAGED;
    if (UNLIKELY(fault != FAULT_NONE) && frame_starts(frame, FRAME_LARGE, p))
        frame_set(p, frame);
    heap_unlock(heap);
    return fault;
}

bool heaps_resize(void *p, size_t arena, size_t size) {
    Heap *heap = lock_holder(p, arena, STATE_LIVE);
    if (!heap)
        return false;
    bool is_resized = block_is_live(block_of(p)) && heap_resize(heap, block_of(p), size);
    if (is_resized) {
        forget(p);
        describe(block_of(p), 0);
    }
    heap_unlock(heap);
    return is_resized;
}
