#include "process/reclaim.h"

#include "core/parking.h"
#include "core/reserving.h"
#include "core/shrinking.h"
#include "slabs/spares.h"
#include "slabs/sweep.h"
#include "threads/taking.h"

typedef struct Candidate {
    Heap *heap;
    Queue queue;
} Candidate;

/* Or a busy thread would pay for what sleepers keep. */
static Candidate find_oldest(Queues queues, size_t before) {
    Candidate oldest = {0};
    for (Queue queue = 0; queue < QUEUES; queue++) {
        Ages *ages = queues >> queue & 1 ? ages_find_oldest(queue, &before) : NULL;
        if (ages)
            oldest = (Candidate){(Heap *)((char *)ages - offsetof(Heap, ages)), queue};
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

/* The arenas take turns. */
static bool sweep_next(size_t wanted) {
    static size_t turn;
    size_t count = arenas_count();
    size_t first = LOAD(turn);
    for (size_t i = 1; i <= count; i++) {
        if (sweep_arena(arena_numbered((first + i) % count), wanted)) {
            STORE(turn, (first + i) % count);
            return true;
        }
    }
    return false;
}

bool reclaim_slabs(size_t goal, size_t steps) {
    for (; steps > 0 && (goal == 0 || ledger_total(IN_SLABS) > goal); steps--)
        if (!sweep_next(goal > 0 ? excess(ledger_total(IN_SLABS), goal) : SIZE_MAX))
            return false;
    return true;
}

void reclaim_all_slabs(void) {
    EACH_ARENA (arena)
        sweep_arena_fully(arena);
}

/* A free that has lost a race may still point into one, so the caches are closed first. */
bool reclaim_spares(size_t most) {
    Slab *spares = spares_detach(most);
    if (spares && !libc_is_single_threaded())
        caches_close();
    spares_free(spares);
    return spares;
}

/* About what it costs to lock a heap, in blocks. */
#define EFFORT_FOR_A_HEAP 64

Heap *reclaim_parked(Heap *heap, size_t blocks) {
    for (; heap && blocks > 0; heap = heap->older) {
        if (LOAD(heap->account.posted[PARKED]) == 0)
            continue;
        heap_lock(heap);
        blocks = heap->parking ? parking_sweep(heap, blocks) : blocks;
        heap_unlock(heap);
        if (blocks == 0)
            break;
        blocks = excess(blocks, EFFORT_FOR_A_HEAP);
    }
    return heap;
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
