#include "slabs/arena.h"

#include "page_heap/records.h"

/* Asking for the number of CPUs would be one more system call, and a pinned thread would get the
 * wrong answer. */
#define QUIET_ARENAS 9

/* An arena keeps a few empty slabs, and more each time that it needs one after giving a few up. */
#define LEAST_KEPT_EMPTY (32 * KIB)
#define KEPT_FOR_A_SWING (32 * KIB)
#define MOST_KEPT_EMPTY (4 * MIB)

static size_t arena_limit = MOST_ARENAS;

Arena *arenas[MOST_ARENAS + 1];
static size_t arena_count;
static size_t thread_count;
static uint32_t latest_epoch;

size_t arenas_count(void) {
    return LOAD_ACQUIRE(arena_count);
}

size_t arenas_threads(void) {
    return LOAD(thread_count);
}

void arenas_set_limit(size_t count) {
    STORE(arena_limit, clamp_size(count, 1, MOST_ARENAS));
}

static Arena *ensure_arena(size_t number) {
    Arena *fresh = arena_numbered(number) ? NULL : record_allocate(sizeof(Arena));
    if (fresh) {
        fresh->number = (uint32_t)number;
        fresh->epoch = ATOMIC_ADD(latest_epoch, 1);
        if (!__atomic_compare_exchange_n(&arenas[number], &(Arena *){NULL}, fresh, false,
                                         __ATOMIC_RELEASE, __ATOMIC_RELAXED))
            record_free(fresh);
    }
    Arena *arena = arena_numbered(number);
    /* Whoever sees the count sees those arenas. */
    FULL_FENCE();
    if (arena)
        raise_to(&arena_count, number + 1);
    return arena;
}

Arena *arena_attach(Tenant tenant) {
    size_t limit = tenant == FIRST_THREAD ? 1 : tenant == QUIET_THREAD ? QUIET_ARENAS : MOST_ARENAS;
    limit = min_size(limit, LOAD(arena_limit));
    /* A vacant one, or else a new one, or else each in turn. */
    static size_t turn;
    size_t count = min_size(arenas_count(), limit);
    size_t number = min_size(count, 1);
    while (number < count && LOAD(arena_numbered(number)->threads) > 0)
        number++;
    if (number == limit)
        number = limit > 1 ? 1 + ATOMIC_ADD(turn, 1) % (limit - 1) : 0;
    Arena *arena = ensure_arena(number) ?: arena_numbered(0);
    if (arena) {
        ATOMIC_ADD(arena->threads, 1);
        ATOMIC_ADD(thread_count, 1);
    }
    return arena;
}

void arena_detach(Arena *arena) {
    ATOMIC_SUBTRACT(arena->threads, 1);
    ATOMIC_SUBTRACT(thread_count, 1);
}

COLD void arena_abandon_slabs(Arena *arena) {
    arena->epoch = ATOMIC_ADD(latest_epoch, 1);
    arena->empty_bytes = 0;
    arena->doomed = (List){0};
    for (SlabQueue queue = SLABS_UNSWEPT; queue <= SLABS_EMPTY; queue++)
        *arena_queue(arena, queue) = (List){0};
    for (size_t word = 0; word < COUNT_OF(arena->donors); word++)
        STORE(arena->donors[word], 0);
    for (size_t size_class = 0; size_class < SLOT_CLASSES; size_class++) {
        for (SlabList list = LIST_PARTIAL; list < LISTS; list++)
            *arena_list(arena, size_class, list) = (List){0};
        STORE(arena->classes[size_class].offered, 0);
        arena->classes[size_class].sparse = 0;
    }
}

void arena_lock_second(Arena *held, Arena *other) {
    if (other->number < held->number)
        arena_unlock(held);
    arena_lock(other);
    if (other->number < held->number)
        arena_lock(held);
}

/* Only the holder of an arena's lock writes that arena's number into an entry, or takes it out. */
Arena *arena_lock_slab(const void *address, Slab **slab) {
    const MapEntry *entry = map_entry(address);
    for (size_t number; entry && (number = LOAD_ACQUIRE(entry->slab_arena)) > 0;) {
        Arena *arena = arena_numbered(number - 1);
        arena_lock(arena);
        Frame frame = entry_frame(entry);
        *slab = frame_slab(frame);
        bool is_here = LOAD(entry->slab_arena) == number;
        if (LIKELY(is_here && frame_is_slab(frame)))
            return arena;
        arena_unlock(arena);
        if (is_here) /* a fork has cut its publishing short */
            break;
    }
    return NULL;
}

static NOINLINE void unlock_and_destroy(Arena *arena) {
    Link *link = arena->doomed.first;
    arena->doomed = (List){0};
    lock_release(&arena->lock);
    for (Link *next; link; link = next) {
        next = link->next;
        slab_destroy(CONTAINER_OF(link, Slab, queued));
    }
}

static NOINLINE void evict_empty_slabs(Arena *arena) {
    size_t kept = min_size(LEAST_KEPT_EMPTY + arena->swings * KEPT_FOR_A_SWING, MOST_KEPT_EMPTY);
    /* After a long swing, a few would spare little, and keep their chunks from large blocks. */
    while (arena->empty_bytes > (arena->evicted_bytes > MOST_KEPT_EMPTY ? 0 : kept)) {
        Slab *slab = arena_oldest(arena, SLABS_EMPTY);
        arena->evicted_bytes += slab_bytes(slab);
        arena->evicted_classes |= bit_of(slab->size_class);
        arena_destroy(arena, slab);
    }
}

void arena_note_shortage(Arena *arena, size_t size_class) {
    arena->swings +=
        arena->evicted_classes & bit_of(size_class) && arena->evicted_bytes <= MOST_KEPT_EMPTY;
    arena->evicted_classes = arena->evicted_bytes = 0;
}

void arena_unlock(Arena *arena) {
    if (arena->empty_bytes > LEAST_KEPT_EMPTY)
        evict_empty_slabs(arena);
    bool has_work = arena->empty_bytes > 0 || arena_oldest(arena, SLABS_UNSWEPT);
    if (UNLIKELY(has_work != arena->has_work_for_a_sweep))
        STORE(arena->has_work_for_a_sweep, has_work);
    ledger_post(&arena->account, SLOT_COUNT, arena->used_slots * SLOT_WEIGHT);
    ledger_post(&arena->account, USED_SLOTS, arena->used_bytes);
    ledger_post(&arena->account, IN_SLABS, arena->held - arena->used_bytes);
    if (UNLIKELY(arena->doomed.first))
        unlock_and_destroy(arena);
    else
        lock_release(&arena->lock);
}
