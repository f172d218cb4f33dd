#include "slabs/arena.h"

#include "page_heap/records.h"
#include "slabs/spares.h"

/* More arenas contend less, but each has a partly used slab of every class. Asking for the number
 * of CPUs would be one more system call, and a pinned thread would get the wrong answer. */
#define DEFAULT_ARENAS 16

static size_t arena_limit = DEFAULT_ARENAS;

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
    Arena *fresh = arena_numbered(number) ? NULL : record_allocate(0, sizeof(Arena));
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

Arena *arena_attach(bool is_first_thread) {
    /* A vacant one, or else a new one, or else each in turn. */
    static size_t turn;
    size_t limit = is_first_thread ? 1 : LOAD(arena_limit);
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
    arena->used_bytes = arena->used_slots = arena->charge = arena->spare_bytes = 0;
    for (SlabQueue queue = SLABS_UNSWEPT; queue <= SLABS_PINNED; queue++)
        *arena_queue(arena, queue) = (List){0};
    for (size_t word = 0; word < COUNT_OF(arena->donors); word++)
        STORE(arena->donors[word], 0);
    for (ClassSlabs *slabs = arena->classes; slabs < arena->classes + SLOT_CLASSES; slabs++) {
        slabs->lists[LIST_DENSE] = slabs->lists[LIST_SPARSE] = (List){0};
        STORE(slabs->available, 0);
        slabs->frames = 0;
        slabs->spares = NULL;
    }
}

void arena_lock_second(Arena *held, Arena *other) {
    if (other->number < held->number)
        arena_unlock(held);
    arena_lock(other);
    if (other->number < held->number)
        arena_lock(held);
}

Arena *arena_lock_slab(const void *address, Slab **slab) {
    for (Frame frame = frame_at(address); frame_is_slab(frame);) {
        Arena *arena = arena_numbered(frame.kind % MOST_ARENAS);
        arena_lock(arena);
        frame = frame_at(address);
        *slab = frame_slab(frame);
        if (LIKELY(arena_has_frame(arena, frame)))
            return arena;
        arena_unlock(arena);
    }
    return NULL;
}

void arena_unlock(Arena *arena) {
    bool has_work = arena_oldest(arena, SLABS_UNSWEPT) || arena_oldest(arena, SLABS_EMPTY);
    if (UNLIKELY(has_work != arena->has_work_for_a_sweep))
        STORE(arena->has_work_for_a_sweep, has_work);
    ledger_post(&arena->account, IN_SPARES, arena->spare_bytes);
    ledger_post(&arena->account, SLOT_COUNT, arena->used_slots * SLOT_WEIGHT);
    ledger_post(&arena->account, USED_SLOTS, arena->used_bytes);
    ledger_post(&arena->account, IN_SLABS, arena->charge);
    lock_release(&arena->lock);
}

/* What counts as retained: any of its free bytes may lie on a page that holds nothing live. */
static size_t charge_of(const Slab *slab) {
    if (slab->is_swept || slab->taken == slab->slots)
        return 0;
    size_t vacated = slab->vacated ? count_bits(slab->vacated) * page_size : 0;
    return excess(slab_bytes(slab) - vacated, slab_used_bytes(slab));
}

static ALWAYS_INLINE void count(Arena *arena, const Slab *slab, size_t sign) {
    ClassSlabs *slabs = &arena->classes[slab->size_class];
    STORE(slabs->available, (uint32_t)(slabs->available + sign * slab->available));
    arena->used_bytes += sign * slab_used_bytes(slab);
    arena->used_slots += sign * (slab->taken + slab->survivors);
    arena->charge += sign * charge_of(slab);
}

static void set_list(Arena *arena, Slab *slab, SlabList list) {
    if (slab->list == list)
        return;
    List *lists = arena->classes[slab->size_class].lists;
    if (slab->list != LIST_NONE)
        list_remove(&lists[slab->list], &slab->listed);
    if (list != LIST_NONE)
        list_append(&lists[list], &slab->listed);
    slab->list = (uint8_t)list;
    if ((lists[LIST_SPARSE].count > SPARSE_SLABS_TO_SPARE) !=
        bitmap_test(arena->donors, slab->size_class)) {
        uint64_t *word = &arena->donors[slab->size_class / WORD_BITS];
        STORE(*word, *word ^ bit_of(slab->size_class));
    }
}

void arena_set_queue(Arena *arena, Slab *slab, SlabQueue queue) {
    if (slab->queue == queue)
        return;
    if (slab->queue != NOT_QUEUED)
        list_remove(arena_queue(arena, slab->queue), &slab->queued);
    if (queue != NOT_QUEUED)
        list_append(arena_queue(arena, queue), &slab->queued);
    slab->queue = (uint8_t)queue;
}

void arena_begin_change(Arena *arena, Slab *slab) {
    count(arena, slab, (size_t)-1);
    if (UNLIKELY(slab->is_swept)) {
        slab->is_swept = false;
        slab_publish(slab);
    }
}

void arena_end_change(Arena *arena, Slab *slab) {
    count(arena, slab, 1);
    set_list(arena, slab, slab->available == 0 ? LIST_NONE : list_for(slab, slab_used_bytes(slab)));
    arena_set_queue(arena, slab,
                    slab_is_empty(slab)   ? SLABS_EMPTY
                    : charge_of(slab) > 0 ? SLABS_UNSWEPT
                                          : NOT_QUEUED);
}

void arena_add(Arena *arena, Slab *slab) {
    slab->arena = (uint8_t)arena->number;
    slab->epoch = arena->epoch;
    slab->list = LIST_NONE;
    arena->classes[slab->size_class].frames += (uint32_t)run_frames(slab->run);
    arena_end_change(arena, slab);
    slab_publish(slab);
}

void arena_remove(Arena *arena, Slab *slab) {
    count(arena, slab, (size_t)-1);
    set_list(arena, slab, LIST_NONE);
    arena_set_queue(arena, slab, NOT_QUEUED);
    arena->classes[slab->size_class].frames -= (uint32_t)run_frames(slab->run);
}

Run arena_dissolve(Arena *arena, Slab *slab) {
    arena_remove(arena, slab);
    slab_withdraw(slab);
    slab_recount(slab);
    if (UNLIKELY(slab->taken > 0)) {
        arena_add(arena, slab);
        return (Run){0};
    }
    class_note_shrinking(slab->size_class);
    spares_add(arena, slab);
    return slab->run;
}

bool arena_destroy(Arena *arena, Slab *slab) {
    Run run = arena_dissolve(arena, slab);
    if (run.chunk)
        run_give(run);
    return run.chunk;
}
