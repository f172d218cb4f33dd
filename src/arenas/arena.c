#include "arenas/arena.h"

#include "core/inspect.h"

/* More arenas contend less, but each has free memory that the others cannot use. Asking for the
 * number of CPUs would be one more system call, and a pinned thread would get the wrong answer. */
#define DEFAULT_ARENAS 16

bool arenas_avoid_mappings;

static Lock lock; /* only for making heaps */
static Arena arenas[MOST_ARENAS];
static size_t arena_limit = DEFAULT_ARENAS;

Arena *arena_main(void) {
    return arenas;
}

size_t arena_number(const Arena *arena) {
    return (size_t)(arena - arenas);
}

void arena_set_limit(size_t count) {
    STORE(arena_limit, clamp_size(count, 1, MOST_ARENAS));
}

Arena *arena_attach(bool is_first_thread) {
    size_t limit = is_first_thread ? 1 : LOAD(arena_limit);
    Arena *best = &arenas[limit > 1];
    for (Arena *arena = best; arena < arenas + limit && LOAD(best->attached) > 0; arena++)
        if (LOAD(arena->attached) < LOAD(best->attached))
            best = arena;
    ATOMIC_ADD(best->attached, 1);
    return best;
}

void arena_detach(Arena *arena) {
    ATOMIC_SUBTRACT(arena->attached, 1);
}

static COLD Heap *add_heap(Arena *arena, bool is_large) {
    unsigned use = is_large ? HEAP_FOR_LARGE : options.core_mode ? 0 : HEAP_FOR_CHUNKS;
    unsigned flags = use | (options.best_fit ? HEAP_BEST_FIT : 0) |
                     (arena == arenas && !is_large ? HEAP_USES_BREAK : 0);
    lock_acquire(&lock);
    Heap *heap = arena->heaps[is_large];
    if (!heap)
        heap = heap_create(flags, (unsigned)(2 * arena_number(arena) + is_large));
    STORE_RELEASE(arena->heaps[is_large], heap);
    lock_release(&lock);
    return heap;
}

Heap *arena_heap(Arena *arena, size_t size) {
    bool is_large = size >= SMALLEST_LARGE && !arenas_have_one_heap();
    Heap *heap = LOAD_ACQUIRE(arena->heaps[is_large]);
    return LIKELY(heap) ? heap : add_heap(arena, is_large);
}

Heap *arena_heap_of(const Block *block) {
    return arenas[block_heap_id(block) / 2].heaps[block_heap_id(block) % 2];
}

/* A program that never lets memory go touches a reserve so as to have no page faults later. That
 * has to include the tables that will describe slabs there. */
static COLD void prepare_reserve(const Region *region, const Block *block) {
    kernel_populate(region->tables);
    for (char *at = align_down(block, STRETCH_SIZE); at < block_end(block); at += STRETCH_SIZE) {
        Window *window = window_ensure(at);
        if (window)
            kernel_populate((Span){(char *)window, (char *)window->remote});
    }
}

void *arena_allocate(Heap *heap, const Request *request, Role role) {
    if (UNLIKELY(!heap))
        return NULL;
    heap_lock(heap);
    Placed placed = heap_allocate(heap, request, role);
    if (UNLIKELY(LOAD(arenas_avoid_mappings)) && placed.block && request->size >= MIB &&
        LOAD(ledger.trim_threshold) == NEVER_TRIM &&
        placed.region->last <= (Block *)block_end(placed.block))
        prepare_reserve(placed.region, placed.block);
    heap_unlock(heap);
    if (UNLIKELY(!placed.block))
        return NULL;
    Site *site = role == ROLE_LIVE ? site_ensure(block_payload(placed.block)) : NULL;
    if (site && LOAD(site->heap) != heap)
        STORE_RELEASE(site->heap, heap);
    if (request->zeroed)
        heap_zero(&placed);
    return block_payload(placed.block);
}

static bool lock_if_holder(Heap *heap, const void *p) {
    heap_lock(heap);
    bool holds = is_arena_heap(heap) && heap_has_live_block(heap, p);
    if (!holds)
        heap_unlock(heap);
    return holds;
}

Heap *arena_lock_holder(const void *p) {
    const Site *site = site_find(p);
    Heap *hint = site ? LOAD_ACQUIRE(site->heap) : NULL;
    if (LIKELY(hint && lock_if_holder(hint, p)))
        return hint;
    EACH_HEAP (heap)
        if (lock_if_holder(heap, p))
            return heap;
    return NULL;
}

void arena_retire(Block *block) {
    Fault fault = FAULT_DAMAGED;
    if (LIKELY(block_is_sealed(block))) {
        Heap *heap = arena_heap_of(block);
        heap_lock(heap);
        fault = heap_free(heap, block);
        heap_unlock(heap);
    }
    if (UNLIKELY(fault != FAULT_NONE))
        fault_defer(fault, block_payload(block));
}
