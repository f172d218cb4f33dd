#include "slabs/spares.h"

#include "page_heap/records.h"

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
static Slab *spares[MOST_FRAMES][SLOT_CLASSES]; /* linked through `next` */
static size_t bytes;
static Account account;

static void unlock(void) {
    ledger_post(&account, IN_CACHES, bytes);
    ledger_post(&account, IN_SPARES, bytes);
    lock_release(&lock);
}

static Slab *pop(Slab **list) {
    lock_acquire(&lock);
    Slab *slab = *list;
    if (slab) {
        STORE_RELEASE(*list, slab->next);
        bytes = excess(bytes, record_size(slab));
    }
    unlock();
    return slab;
}

Slab *spares_take(size_t size_class, size_t frames, size_t size) {
    return pop(&spares[frames - 1][size_class]) ?: record_allocate(size);
}

void spares_add(Slab *slab) {
    Slab **list = &spares[(slab_bytes(slab) - 1) / FRAME_SIZE][slab->size_class];
    lock_acquire(&lock);
    slab->next = *list;
    STORE_RELEASE(*list, slab);
    bytes += record_size(slab);
    unlock();
}

Slab *spares_detach(size_t most) {
    Slab *all = NULL;
    for (size_t frames = 0; frames < MOST_FRAMES && LOAD(account.posted[IN_CACHES]) > 0; frames++) {
        for (Slab **list = spares[frames]; list < spares[frames] + SLOT_CLASSES; list++) {
            for (Slab *slab; most > 0 && LOAD(*list) && (slab = pop(list)); all = slab, most--)
                slab->next = all;
        }
    }
    return all;
}

void spares_free(Slab *detached) {
    for (Slab *next; detached; detached = next) {
        next = detached->next;
        record_free(detached);
    }
}
