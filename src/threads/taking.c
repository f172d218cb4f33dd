#include "threads/taking.h"

/* A thread that was preempted on the fast path needs only a few more instructions. In a child of
 * fork, though, it may be gone. */
#define MOST_NAPS 200

bool taking_ask(bool is_for_bound) {
    bool any_left = false;
    EACH_THREAD (thread) {
        bool is_own = thread == locals.self;
        if (stock_close(&thread->stock, is_for_bound))
            any_left |= !stock_drain(&thread->stock, is_own) && !is_own;
    }
    return any_left;
}

void taking_insist(void) {
    if (!kernel_barrier())
        return;
    EACH_THREAD (thread)
        while (!stock_drain(&thread->stock, true) && thread != locals.self &&
               ATOMIC_ADD(thread->stock.naps, 1) < MOST_NAPS)
            lock_nap();
}
