#include "slabs/arena.h"

#include "page_heap/records.h"
#include "slabs/spares.h"

/* More arenas contend less, but each has a partly used slab of every class. Asking for the number
 * of CPUs would be one more system call, and a pinned thread would get the wrong answer. */
#define DEFAULT_ARENAS 16

Arena *arenas[MOST_ARENAS + 1];
static size_t arena_limit = DEFAULT_ARENAS;
static size_t arena_count;
static uint32_t latest_epoch;

Arena *arena_numbered(size_t number) {
    return LOAD_ACQUIRE(arenas[number]);
}

size_t arenas_count(void) {
    return LOAD(arena_count);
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
        raise_to(&arena_count, number + 1);
    }
    return arena_numbered(number);
}

/* The first thread has the first arena to itself, unless there is only one. */
Arena *arena_attach(bool is_first_thread) {
    size_t limit = is_first_thread ? 1 : LOAD(arena_limit);
    Arena *best = ensure_arena(0);
    for (size_t number = 1; best && number < limit; number++) {
        Arena *arena = number == 1 || LOAD(best->threads) > 0 ? ensure_arena(number) : NULL;
        if (!arena)
            break;
        if (number == 1 || LOAD(arena->threads) < LOAD(best->threads))
            best = arena;
    }
    if (best)
        ATOMIC_ADD(best->threads, 1);
    return best;
}

void arena_detach(Arena *arena) {
    ATOMIC_SUBTRACT(arena->threads, 1);
}

static COLD void abandon_slabs(Arena *arena) {
    arena->epoch = ATOMIC_ADD(latest_epoch, 1);
    arena->used_bytes = arena->used_blocks = arena->charge = 0;
    arena->charged = (List){0};
    for (size_t word = 0; word < COUNT_OF(arena->donors); word++)
        STORE(arena->donors[word], 0);
    for (ClassSlabs *slabs = arena->classes; slabs < arena->classes + SLOT_CLASSES; slabs++) {
        slabs->lists[LIST_DENSE] = slabs->lists[LIST_SPARSE] = (List){0};
        STORE(slabs->available, 0);
    }
}

void arena_lock(Arena *arena) {
    if (UNLIKELY(lock_acquire(&arena->lock)))
        abandon_slabs(arena);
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
        if (LIKELY(frame_is_slab(frame) && frame.kind % MOST_ARENAS == arena->number))
            return arena;
        arena_unlock(arena);
    }
    return NULL;
}

void arena_unlock(Arena *arena) {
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
    STORE(slabs->available, slabs->available + sign * slab->available);
    arena->used_bytes += sign * slab_used_bytes(slab);
    arena->used_blocks += sign * (slab->taken + slab->survivors);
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

static void set_charged(Arena *arena, Slab *slab, bool is_charged) {
    if (is_charged && !slab->is_charged)
        list_append(&arena->charged, &slab->charged);
    else if (slab->is_charged && !is_charged)
        list_remove(&arena->charged, &slab->charged);
    slab->is_charged = is_charged;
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
    set_charged(arena, slab, charge_of(slab) > 0);
}

void arena_add(Arena *arena, Slab *slab) {
    slab->arena = (uint8_t)arena->number;
    slab->epoch = arena->epoch;
    slab->list = LIST_NONE;
    arena_end_change(arena, slab);
    slab_publish(slab);
}

void arena_remove(Arena *arena, Slab *slab) {
    count(arena, slab, (size_t)-1);
    set_list(arena, slab, LIST_NONE);
    set_charged(arena, slab, false);
}

bool arena_destroy(Arena *arena, Slab *slab) {
    arena_remove(arena, slab);
    slab_withdraw(slab);
    slab_recount(slab);
    if (UNLIKELY(slab->taken > 0)) {
        arena_add(arena, slab);
        return false;
    }
    class_note_shrinking(slab->size_class);
    run_give(slab->run);
    spares_add(slab);
    return true;
}
