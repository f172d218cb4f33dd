#include "threads/arena.h"

#include <sched.h>

#include "core/registry.h"
#include "core/retention.h"
#include "memory/address_map.h"

/* More arenas contend less, but each has free memory that the others cannot use. */
#define ARENAS_PER_CPU 2

static Lock lock;
static Heap *arenas[MOST_ARENAS];
static uint32_t attached[MOST_ARENAS];
static size_t arena_limit; /* 0 until a second thread needs to know */
static bool break_is_ours;

void arena_start(bool may_use_break) {
    break_is_ours = may_use_break;
}

Heap *arena_at(size_t index) {
    return index < MOST_ARENAS ? LOAD_ACQUIRE(arenas[index]) : NULL;
}

static Heap *ensure_arena(size_t index) {
    if (!arenas[index]) {
        unsigned flags = (options.best_fit ? HEAP_BEST_FIT : 0) |
                         (options.core_mode ? 0 : HEAP_RELAXED) |
                         (index == 0 && break_is_ours ? HEAP_USES_BREAK : 0);
        STORE_RELEASE(arenas[index], heap_create(flags, (unsigned)index));
    }
    return arenas[index];
}

Heap *arena_main(void) {
    Heap *arena = arena_at(0);
    if (LIKELY(arena))
        return arena;
    bool held = lock_acquire(&lock);
    arena = ensure_arena(0);
    lock_release(&lock, held);
    return arena;
}

void arena_set_limit(size_t count) {
    STORE(arena_limit, clamp_size(count, 1, MOST_ARENAS));
}

static size_t least_attached(void) {
    if (LOAD(arena_limit) == 0) {
        cpu_set_t cpus;
        bool known = sched_getaffinity(0, sizeof cpus, &cpus) == 0;
        arena_set_limit(known ? 1 + ARENAS_PER_CPU * (size_t)CPU_COUNT(&cpus) : MOST_ARENAS);
    }
    size_t limit = LOAD(arena_limit);
    size_t best = limit > 1;
    for (size_t index = best; index < limit && attached[best] > 0; index++)
        if (attached[index] < attached[best])
            best = index;
    return best;
}

Heap *arena_attach(bool is_first_thread) {
    bool held = lock_acquire(&lock);
    Heap *arena = ensure_arena(0);
    if (arena && !is_first_thread) {
        Heap *own = ensure_arena(least_attached());
        arena = own ? own : arena;
    }
    if (arena)
        attached[arena->id]++;
    lock_release(&lock, held);
    return arena;
}

void arena_detach(const Heap *arena) {
    bool held = lock_acquire(&lock);
    attached[arena->id]--;
    lock_release(&lock, held);
}

void *arena_allocate(Heap *arena, const Request *request, Role role) {
    bool held = heap_lock(arena);
    Placed placed = heap_allocate(arena, request, role);
    char *payload = placed.block ? block_payload(placed.block) : NULL;
    Window *window = payload ? window_ensure(payload) : NULL;
    if (window && role != ROLE_SLAB)
        window_set_live(window, payload, true);
    if (UNLIKELY(payload && !window)) {
        heap_free(arena, placed.block);
        payload = NULL;
    }
    retention_unlock(arena, held);
    if (payload && request->zeroed)
        heap_zero(&placed);
    return payload;
}

Fault arena_free(Block *block) {
    if (UNLIKELY(!block_is_sealed(block)))
        return FAULT_DAMAGED;
    Heap *arena = arena_at(block_heap_id(block));
    bool is_marked = block_role(block) != ROLE_SLAB;
    bool held = heap_lock(arena);
    Fault fault = heap_free(arena, block);
    if (fault == FAULT_NONE && is_marked)
        window_set_live(window_find(block_payload(block)), block_payload(block), false);
    retention_unlock(arena, held);
    return fault;
}

void arena_retire(Block *block) {
    Fault fault = arena_free(block);
    if (UNLIKELY(fault != FAULT_NONE))
        fault_defer(fault, block_payload(block));
}

bool arena_resize(Block *block, size_t size) {
    Heap *arena = arena_at(block_heap_id(block));
    bool held = heap_lock(arena);
    bool resized = heap_resize(arena, block, size);
    retention_unlock(arena, held);
    return resized;
}

void arena_hold_for_fork(void) {
    lock_hold_for_fork(&lock);
    registry_hold_for_fork();
    address_map_hold_for_fork();
}
