#include "slabs/stock.h"

#include <string.h>

#include "slabs/demand.h"
#include "slabs/flush.h"
#include "slabs/orphans.h"
#include "slabs/remote.h"
#include "slabs/supply.h"

/* A slab costs at least a page, and a thread's first one several more for its records. So the
 * thread, and then the class, have to show some demand first; until then the core serves them. */
#define THREAD_DEMAND (32 * KIB)

/* A thread that frees what an ended thread allocated may be carrying on its work, and then should
 * have its slabs. One that only frees would keep their holes from everyone else. So it takes a slot
 * fetched to earn an adoption. */
#define MOST_ADOPTIONS_EARNED 64

/* While the bound presses, a buffer is better off in the core, where any size can reuse it. But
 * M_TRIM_THRESHOLD presses on the core alone. */
static void forget_demand_for_buffers(Stock *stock) {
    stock->squeezes = LOAD(ledger.squeezes);
    size_t spared =
        LOAD(ledger.trim_threshold) == NO_TRIM_THRESHOLD ? LARGEST_DENSE_SLOT : LARGEST_SLOT;
    for (size_t each = regular_class_for(spared + 1); each < CLASS_COUNT; each++) {
        Bin *bin = &stock->owner.bins[each];
        if (each < REGULAR_CLASSES || LOAD(bin->slot_size) > spared)
            demand_forget(bin);
    }
}

static bool has_demand(Stock *stock, Bin *bin, size_t size) {
    if (size > LARGEST_DENSE_SLOT && stock->squeezes != LOAD(ledger.squeezes))
        forget_demand_for_buffers(stock);
    if (demand_is_shown(bin, size) && stock->bytes_from_core >= THREAD_DEMAND)
        return true;
    demand_note_miss(bin, size);
    stock->bytes_from_core += block_size_for(min_size(size, KIB));
    return false;
}

void stock_note_core_free(Stock *stock, size_t size) {
    if (size <= LARGEST_BINNED)
        demand_note_free(&stock->owner.bins[regular_class_for(size)], size);
}

static void empty_bins(Stock *stock) {
    for (size_t size_class = 0; size_class < CLASS_COUNT; size_class++)
        flush_all(&stock->owner, size_class);
    stacks_reset(stock, stock->is_closed);
    STORE(stock->is_closed, false);
    STORE(stock->naps, 0);
}

/* False if the stock is frozen. */
static bool enter(Stock *stock, size_t size_class) {
    Owner *owner = &stock->owner;
    if (!owner_lock(owner))
        return false;
    if (UNLIKELY(stock->is_closed || stacks_are_stale(stock)))
        empty_bins(stock);
    if (owner->bins[size_class].floor == RAISED_FLOOR) {
        remote_audit(owner, size_class);
        STORE(owner->bins[size_class].floor, owner->classes[size_class].base);
    }
    return true;
}

/* Returns how many slots it got. Only the first may cost a new slab. */
static size_t fetch(Stock *stock, size_t size_class, const Request *request, Slot *slots,
                    size_t wanted) {
    Owner *owner = &stock->owner;
    size_t got = 0;
    while (got < wanted) {
        Slab *slab = supply_own(owner, size_class);
        if (!slab && got == 0)
            slab = supply_new(owner, stock->arena, size_class, request);
        if (!slab)
            break;
        size_t count = min_size(wanted - got, (size_t)slab->slots - slab->taken);
        slab_take(slab, slots + got, count);
        got += count;
        /* It may have more, but not while the bin holds these. */
        if (remote_is_expected(owner, size_class)) {
            remote_expect(owner, slab);
            break;
        }
        owner_note_use(owner, slab);
    }
    return got;
}

static void *refill_and_pop(Stock *stock, size_t size_class, const Request *request) {
    Bin *bin = &stock->owner.bins[size_class];
    const ClassState *state = &stock->owner.classes[size_class];
    stacks_adapt(stock, size_class);
    size_t wanted = min_size(state->capacity, stacks_usual_depth(class_size(size_class)));
    if (!remote_is_expected(&stock->owner, size_class))
        wanted /= 2; /* furthest from both slow paths */
    Slot only;
    Slot *slots = wanted > 1 ? state->base : &only;
    size_t got = fetch(stock, size_class, request, slots, max_size(wanted, 1));
    stacks_note_refill(stock, size_class, got);
    stock->adoptions_earned = min_size(stock->adoptions_earned + got, MOST_ADOPTIONS_EARNED);
    if (got > 1)
        STORE(bin->top, slots + got - 1);
    return got > 0 ? slot_hand_out(slots[got - 1]) : NULL;
}

void *stock_allocate(Stock *stock, const Request *request) {
    size_t size = request->size;
    size_t size_class = class_for(size);
    Bin *bin = &stock->owner.bins[size_class];
    bool may_refill = has_demand(stock, bin, size);
    if ((!may_refill && !LOAD(bin->top) && !LOAD(bin->floor)) || !enter(stock, size_class))
        return NULL;
    /* Only a large slot can lack the alignment. */
    const Slot *base = stock->owner.classes[size_class].base;
    if (bin->top > base && !is_aligned(bin->top[-1].address, request->alignment))
        flush_all(&stock->owner, size_class);
    void *p = bin_pop(bin);
    if (!p && may_refill) {
        demand_spend(bin, size);
        stock->has_large_bins |= size > LARGEST_SLOT;
        p = refill_and_pop(stock, size_class, request);
    }
    owner_unlock(&stock->owner);
    return p && request->zeroed ? memset(p, 0, size) : p;
}

void stock_flush(Stock *stock, size_t smallest) {
    if (!enter(stock, 0))
        return;
    for (size_t size_class = 1; size_class < CLASS_COUNT; size_class++)
        if (LOAD(stock->owner.bins[size_class].slot_size) >= smallest)
            flush_all(&stock->owner, size_class);
    owner_unlock(&stock->owner);
}

static void push(Stock *stock, Window *window, Slab *slab, void *p) {
    Owner *owner = &stock->owner;
    size_t size_class = slab->size_class;
    ClassState *state = &owner->classes[size_class];
    Place place = {&owner->bins[size_class], &window->live[word_index(p)]};
    if (UNLIKELY(slab->is_settled))
        owner_note_use(owner, slab);
    if (place.bin->top >= place.bin->limit)
        stacks_adapt(stock, size_class);
    if (place.bin->top >= place.bin->limit && state->capacity > 0)
        flush_oldest(owner, size_class, stacks_plan_flush(stock, size_class));
    if (!bin_push(place, p)) {
        STORE(*place.live_word, *place.live_word & ~granule_bit(p));
        flush_into(owner, slab, 1);
    }
}

/* Only its own thread changes a slab's class, but a racing free can take the whole slab away. */
static bool lock_if_own(Stock *stock, const Window *window, const Slab *slab, const void *p) {
    if (slab_owner(slab) != &stock->owner || LOAD(slab->has_remote) ||
        !enter(stock, slab->size_class))
        return false;
    bool is_own = slab_owner(slab) == &stock->owner && !slab->has_remote &&
                  bitmap_test(window->live, granule_index(p));
    if (!is_own)
        owner_unlock(&stock->owner);
    return is_own;
}

bool stock_free(Stock *stock, Window *window, Slab *slab, void *p) {
    if (slab_owner(slab) == orphanage() && stock->adoptions_earned > 0 &&
        owner_lock(&stock->owner)) {
        stock->adoptions_earned--;
        orphans_adopt_this(&stock->owner, slab);
        owner_unlock(&stock->owner);
    }
    if (slab_owner(slab) == &stock->owner)
        remote_note_own_free(&stock->owner, slab);
    if (!lock_if_own(stock, window, slab, p))
        return remote_free(window, slab, p);
    push(stock, window, slab, p);
    owner_unlock(&stock->owner);
    return true;
}

bool stock_dissolve(Stock *stock, Slab *slab, void *p) {
    Window *window = window_find(p);
    if (!block_is_sealed(block_of(p)) || !lock_if_own(stock, window, slab, p))
        return false;
    STORE(window->live[word_index(p)], 0);
    owner_remove(&stock->owner, slab);
    STORE_RELEASE(slab->owner, NULL);
    slab_forget(slab);
    owner_unlock(&stock->owner);
    Heap *heap = arena_heap_of(block_of(p));
    heap_lock(heap);
    heap_change_role(heap, block_of(p), ROLE_LIVE);
    heap_unlock(heap);
    STORE_RELEASE(site_find(p)->heap, heap);
    return true;
}

bool stock_close(Stock *stock, bool is_for_bound) {
    if (LOAD(stock->owner.account.posted[IN_BINS]) == 0 || !owner_lock(&stock->owner))
        return false;
    bool has_bins = stock->stacks != NULL;
    STORE(stock->is_closed, has_bins);
    stock->was_taken |= is_for_bound && stock->owner.has_thread;
    for (Bin *bin = stock->owner.bins; has_bins && bin < stock->owner.bins + CLASS_COUNT; bin++) {
        STORE(bin->floor, RAISED_FLOOR);
        STORE(bin->limit, NULL);
    }
    owner_unlock(&stock->owner);
    return has_bins;
}

bool stock_drain(Stock *stock, bool has_passed_barrier) {
    Owner *owner = &stock->owner;
    if (LOAD(owner->account.posted[IN_BINS]) == 0 || !owner_lock(owner))
        return true;
    bool is_busy = stock->is_closed && owner->has_thread && !has_passed_barrier;
    for (size_t size_class = 0; stock->is_closed && size_class < CLASS_COUNT; size_class++)
        is_busy |= LOAD_ACQUIRE(owner->bins[size_class].is_busy);
    bool drains = stock->is_closed && !is_busy;
    if (drains)
        empty_bins(stock);
    owner_unlock(owner);
    if (drains)
        stock_release_tables(stock);
    return !is_busy;
}

void stock_release_tables(Stock *stock) {
    if (!owner_lock(&stock->owner))
        return;
    char *tables = (char *)stock->owner.bins;
    if (stock->owner.slab_bytes == 0 && !stock->stacks)
        kernel_release((Span){tables, align_up(tables + sizeof(OwnerTables), page_size)});
    owner_unlock(&stock->owner);
}
