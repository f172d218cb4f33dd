#include "process/fork.h"

#include "process/retention.h"
#include "threads/taking.h"

/* About 20 ms in all. A holder that takes longer may be waiting for the thread that forks. */
#define MOST_NAPS 128

static void await(const Lock *lock, size_t *naps) {
    for (; lock_is_held(lock) && *naps < MOST_NAPS; ++*naps)
        lock_nap();
}

/* No thread takes a first lock from now on. Those that hold one go on to further ones in the usual
 * order, so one pass in that order sees them all out. */
void fork_prepare(void) {
    if (!locks_before_fork())
        return;
    size_t naps = 0;
    await(&lapse_lock, &naps);
    await(&taking_lock, &naps);
    EACH_THREAD (thread)
        await(&thread->cache.lock, &naps);
    EACH_ARENA (arena)
        await(&arena->lock, &naps);
    /* The records' heap is locked within the others. */
    for (int pass = 0; pass < 2; pass++)
        EACH_HEAP (heap)
            await(&heap->lock, &naps);
}
