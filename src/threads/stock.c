#include "threads/stock.h"

#include <string.h>

#include "core/retention.h"
#include "threads/orphans.h"
#include "threads/remote.h"

/* A slab costs at least a page, and a thread's first one several more for its records. So the
 * thread, and then the class, have to show this much demand first. */
#define THREAD_DEMAND (32 * KIB)
#define CLASS_DEMAND (2 * KIB)

/* Slots on a stack are memory that nothing else can use. */
#define STACK_BYTES (64 * KIB)

/* Each slot on a stack may keep a whole slab from the core. So while a thread with many slabs keeps
 * freeing all over them, as at the end of a spike, the stack is made shallow; and once that begins
 * to empty them, shallower still. The next refill restores it. */
#define MANY_SLABS 64
#define DRAINING_DEPTH ((size_t)16)
#define EMPTYING_DEPTH ((size_t)2)

static size_t room_for(size_t size_class) {
    return min_size(STACK_BYTES / (size_class * GRANULE), DEEPEST_STACK);
}

/* With a tight MM_RETAIN, down to no stack at all. */
static size_t full_depth(size_t size_class) {
    return min_size(room_for(size_class), retention_cache_budget() / (2 * FRAME_SIZE));
}

void stock_reset(Stock *stock, Heap *arena) {
    SlabOwner *owner = &stock->owner;
    for (size_t size_class = 0; owner->is_thread && size_class < CLASS_COUNT; size_class++) {
        owner->bins[size_class] = (Bin){0};
        owner->classes[size_class] = (ClassState){0};
    }
    owner->is_thread = true;
    stock->arena = arena;
    stock->stack_slots_used = stock->bytes_from_core = 0;
}

static void ensure_stack(Stock *stock, size_t size_class) {
    Bin *bin = &stock->owner.bins[size_class];
    if (bin->base)
        return;
    bin->base = bin->top = stock->stack_slots + stock->stack_slots_used;
    bin->limit = bin->base + full_depth(size_class);
    STORE(bin->floor, bin->base);
    stock->stack_slots_used += room_for(size_class) + 1;
}

/* Gives the oldest `count` slots of the stack back, and returns how many slabs they went to. */
static size_t flush(SlabOwner *owner, size_t size_class, size_t count) {
    Bin *bin = &owner->bins[size_class];
    const Slot *end = bin->base + count;
    size_t slabs = 0;
    for (const Slot *slot = bin->base; slot < end; slabs++) {
        const char *address = slot->address;
        uint16_t run = 0;
        for (; slot < end && ((uintptr_t)slot->address ^ (uintptr_t)address) < FRAME_SIZE; slot++)
            run++;
        Slab *slab = slab_at(window_find(address), address);
        slab->taken -= run;
        slab->available += run;
        shelves_update(owner, slab);
    }
    bin->top -= count;
    memmove(bin->base, end, (size_t)(bin->top - bin->base) * sizeof(Slot));
    return slabs;
}

static void drain_class(SlabOwner *owner, size_t size_class) {
    Bin *bin = &owner->bins[size_class];
    remote_audit_stack(owner, size_class);
    if (bin->top > bin->base)
        flush(owner, size_class, (size_t)(bin->top - bin->base));
    shelves_collect_class(owner, size_class);
}

/* Takes a sparse slab from a class that has many, as when a program has moved on to other sizes. */
static Slab *recut_spare_slab(SlabOwner *owner, size_t size_class) {
    for (uint64_t classes = owner->crowded_classes; classes; classes &= classes - 1) {
        size_t donor = lowest_bit(classes) + 1;
        if (donor == size_class)
            continue;
        drain_class(owner, donor);
        while (shelf_list(owner, donor, SHELF_SPARSE)->count >= CROWDED_SHELF / 2) {
            Slab *slab = shelf_first(owner, donor, SHELF_SPARSE);
            shelves_move(owner, slab, SHELF_FULL);
            if (slab_recut(slab, size_class)) {
                shelves_retag(owner, slab);
                return slab;
            }
            /* Its gaps are too short. It becomes sparse again with its next free. */
            shelves_move(owner, slab, SHELF_PARTIAL);
        }
        owner->crowded_classes &= ~bit_of(donor - 1);
    }
    return NULL;
}

/* A slab that is already ours and has a slot available. The newest with remote frees is left alone:
 * another thread is probably still working through it, and the two would fight over its bitmaps. */
static Slab *shelved_slab(SlabOwner *owner, size_t size_class) {
    Slab *slab = shelf_first(owner, size_class, SHELF_PARTIAL);
    while (!slab && shelf_list(owner, size_class, SHELF_REMOTE)->count > 1) {
        slab = shelf_first(owner, size_class, SHELF_REMOTE);
        shelves_collect(owner, slab);
        if (slab->available == 0) {
            shelves_update(owner, slab);
            slab = NULL;
        }
    }
    return slab ? slab : shelf_first(owner, size_class, SHELF_SPARSE);
}

static Slab *acquire_slab(Stock *stock, size_t size_class) {
    SlabOwner *owner = &stock->owner;
    Slab *slab;
    while ((slab = orphans_adopt_any(owner, size_class))) {
        if (slab->available > 0)
            return slab;
        shelves_update(owner, slab);
    }
    slab = recut_spare_slab(owner, size_class);
    if (slab)
        return slab;
    slab = slab_create(stock->arena, size_class);
    if (slab)
        shelves_add(owner, slab);
    return slab;
}

static void fill_stack(Stock *stock, size_t size_class) {
    SlabOwner *owner = &stock->owner;
    Bin *bin = &owner->bins[size_class];
    size_t depth = full_depth(size_class);
    bin->limit = bin->base + depth;
    owner->classes[size_class].overflows = 0;
    /* Half full is furthest from both slow paths. */
    const Slot *goal = bin->base + max_size(depth / 2, 1);
    while (bin->top < goal) {
        Slab *slab = shelved_slab(owner, size_class);
        if (!slab && bin->top == bin->base)
            slab = acquire_slab(stock, size_class);
        if (!slab)
            return;
        bin->top += slab_take(slab, bin->top, min_size((size_t)(goal - bin->top), slab->available));
        shelves_update(owner, slab);
    }
}

bool stock_refill(Stock *stock, size_t size_class) {
    SlabOwner *owner = &stock->owner;
    Bin *bin = &owner->bins[size_class];
    ClassState *state = &owner->classes[size_class];
    if (!bin->base &&
        (state->bytes_from_core < CLASS_DEMAND || stock->bytes_from_core < THREAD_DEMAND)) {
        state->bytes_from_core += (uint32_t)block_size_for(size_class * GRANULE);
        stock->bytes_from_core += block_size_for(size_class * GRANULE);
        return false;
    }
    bool held = lock_acquire(&owner->lock);
    ensure_stack(stock, size_class);
    remote_audit_stack(owner, size_class);
    if (bin->top == bin->base)
        fill_stack(stock, size_class);
    lock_release(&owner->lock, held);
    return bin->top > bin->base;
}

static void make_room(Stock *stock, size_t size_class) {
    SlabOwner *owner = &stock->owner;
    Bin *bin = &owner->bins[size_class];
    ensure_stack(stock, size_class);
    remote_audit_stack(owner, size_class);
    if (bin->top < bin->limit)
        return;
    /* One or two overflows in a row happen in any churn. */
    bool is_draining = ++owner->classes[size_class].overflows > 2;
    size_t depth = (size_t)(bin->limit - bin->base);
    size_t count = excess((size_t)(bin->top - bin->base), is_draining ? 0 : depth / 2);
    size_t slabs_before = owner->slabs.count;
    bool is_scattered = flush(owner, size_class, count) > count / 4;
    if (is_draining && is_scattered && slabs_before >= MANY_SLABS) {
        size_t shallow = owner->slabs.count < slabs_before ? EMPTYING_DEPTH : DRAINING_DEPTH;
        bin->limit = bin->base + min_size(depth, shallow);
    }
}

static void free_with_lock(Stock *stock, Window *window, void *p) {
    SlabOwner *owner = &stock->owner;
    Slab *slab = slab_at(window, p);
    bool is_slot = slab_is_slot(window, p);
    if (is_slot)
        make_room(stock, slab->size_class);
    if (!is_slot || !bin_push(&owner->bins[slab->size_class], window, granule_index(p), p)) {
        window_set_live(window, p, false);
        slab->taken--;
        slab->available += is_slot;
        shelves_update(owner, slab);
    }
}

bool stock_free(Stock *stock, Window *window, void *p) {
    const Slab *slab = slab_at(window, p);
    if (LOAD(slab->has_remote))
        return remote_free(window, p);
    if (stock_push(stock, window, p))
        return true;
    bool held = lock_acquire(&stock->owner.lock);
    /* Tested under the lock, because a racing double free may have taken the whole slab away. */
    bool is_live = slab_owner(slab) == &stock->owner && window_is_live(window, p);
    if (is_live)
        free_with_lock(stock, window, p);
    lock_release(&stock->owner.lock, held);
    return is_live;
}

void stock_drain(Stock *stock) {
    bool held = lock_acquire(&stock->owner.lock);
    for (size_t size_class = 1; size_class < CLASS_COUNT; size_class++)
        drain_class(&stock->owner, size_class);
    lock_release(&stock->owner.lock, held);
}
