#include "process/reclaim.h"

#include "core/reserving.h"
#include "core/shrinking.h"
#include "slabs/spares.h"
#include "slabs/sweep.h"
#include "threads/taking.h"

#define SPARES_AT_ONCE 512

typedef struct Candidate {
    Heap *heap;
    Queue queue;
    size_t last_used;
} Candidate;

static bool may_have(const Heap *heap, Queues queues) {
    return LOAD(heap->account.posted[IDLE]) > 0 ||
           (queues >> QUEUE_LAZY & 1 && LOAD(heap->account.posted[LAZY]) > 0);
}

/* Or a busy thread would pay for what sleepers keep. */
static Candidate find_oldest(Queues queues, size_t before) {
    Candidate oldest = {.last_used = before};
    EACH_HEAP (heap) {
        for (Queue queue = 0; queue < QUEUES && may_have(heap, queues); queue++) {
            size_t last_used = LOAD(heap->oldest_use[queue]);
            if (queues >> queue & 1 && last_used < oldest.last_used)
                oldest = (Candidate){heap, queue, last_used};
        }
    }
    return oldest;
}

bool reclaim_pages(Queues queues, size_t before, PageState wanted, Release *release) {
    for (Candidate oldest; (oldest = find_oldest(queues, before)).heap;) {
        heap_lock(oldest.heap);
        bool is_released = heap_release_oldest(oldest.heap, oldest.queue, before, wanted, release);
        if (is_released && wanted == PAGE_CLEAN)
            shrink_released_ends(oldest.heap);
        heap_unlock(oldest.heap);
        if (is_released)
            return true;
    }
    return false;
}

static size_t charge_of(const Arena *arena) {
    return LOAD(arena->account.posted[IN_SLABS]);
}

/* Arenas with more than their part of the goal give first. */
static bool sweep_each_arena(size_t goal, size_t slabs) {
    size_t gained = 0;
    EACH_ARENA (arena)
        if (ledger_total(IN_SLABS) > goal && charge_of(arena) > goal / max_size(arenas_count(), 1))
            gained += sweep_arena(arena, excess(ledger_total(IN_SLABS), goal), slabs);
    return gained > 0;
}

void reclaim_slabs(size_t goal, bool is_thorough) {
    while (sweep_each_arena(goal, SLABS_AT_ONCE)) {
    }
    EACH_ARENA (arena)
        if (is_thorough && ledger_total(IN_SLABS) > goal && charge_of(arena) > 0)
            sweep_arena(arena, goal > 0 ? excess(ledger_total(IN_SLABS), goal) : SIZE_MAX,
                        SIZE_MAX);
}

bool reclaim_slabs_a_little(void) {
    EACH_ARENA (arena)
        if (charge_of(arena) > 0 && sweep_arena(arena, SIZE_MAX, SLABS_AT_ONCE) > 0)
            return true;
    return false;
}

/* A free that has lost a race may still point into one, so the caches are closed first. */
bool reclaim_spares(void) {
    Slab *spares = spares_detach(SPARES_AT_ONCE);
    if (spares && !libc_is_single_threaded())
        caches_close();
    spares_free(spares);
    return spares != NULL;
}

void reclaim_indexes(void) {
    EACH_HEAP (heap) {
        if (LOAD(heap->account.posted[IN_INDEXES]) > 0) {
            heap_lock(heap);
            shrink_indexes(heap);
            heap_unlock(heap);
        }
    }
}
