#include "process/resize.h"

#include "arenas/huge.h"
#include "base/copy.h"
#include "process/known.h"

/* Growing in place spares a copy and new pages, as long as the heap could keep them afterwards. */
#define LARGEST_GROWN_IN_PLACE (2 * SMALLEST_HUGE)

/* Up to this size, a copy costs less than a resize under the heap's lock. */
#define CHEAPER_COPIED KIB

static Density density_of(Found found, size_t size) {
    return resize_is_creeping(found.usable, size) ? DENSITY_CREEPING : DENSITY_UNKNOWN;
}

static bool resize_block(void *p, size_t size, size_t ample, Density density) {
    Block *block = block_of(p);
    if (!block_is_sealed(block))
        return false;
    Heap *heap = arena_heap_of(block);
    heap_lock(heap);
    known_forget(p);
    bool is_resized =
        block_is_live(block) && (heap_resize(heap, block, ample, density) ||
                                 (ample > size && heap_resize(heap, block, size, density)));
    if (is_resized)
        known_note(p, block_usable(block));
    heap_unlock(heap);
    return is_resized;
}

/* A mapping grows with no copy and leaves no hole. But a program that frees such blocks is likely
 * to want their memory again, and a heap keeps it. */
static bool is_better_mapped(size_t size) {
    return size >= STRETCH_SIZE && size < SMALLEST_HUGE && size > LOAD(huge_totals.largest_freed) &&
           !arenas_have_one_heap();
}

/* A block stays in its kind of heap, so that small ones do not cut up the room for large ones. */
static bool changes_tier(size_t usable, size_t size) {
    if (arenas_have_one_heap())
        return false;
    return size >= (usable < STRETCH_SIZE ? SMALLEST_HUGE : LARGEST_GROWN_IN_PLACE) ||
           (usable < STRETCH_SIZE && is_better_mapped(resize_with_slack(usable, size))) ||
           (usable >= SMALLEST_LARGE ? size <= LARGEST_COPIED
                                     : size >= SMALLEST_LARGE && !resize_is_creeping(usable, size));
}

void *resize_in_place(void *p, Found found, size_t size) {
    if (resize_is_needless(found, size))
        return p;
    if (size > PTRDIFF_MAX || (found.tier != TIER_HUGE && changes_tier(found.usable, size)))
        return NULL;
    size_t ample = resize_with_slack(found.usable, size);
    if (found.tier == TIER_SLOT && (found.usable < SMALLEST_LARGE || !locals.self ||
                                    !stock_dissolve(&locals.self->stock, found.slab, p)))
        return NULL;
    if (found.tier != TIER_HUGE)
        return resize_block(p, size, ample, density_of(found, size)) ? p : NULL;
    if (size < found.usable && size < SMALLEST_HUGE / 2)
        return NULL;
    /* Whole huge pages, or each step of growth would leave one of them in ordinary pages. */
    ample = size >= SMALLEST_HUGE ? round_up(ample, STRETCH_SIZE) : ample;
    void *moved = options.realloc_has_slack ? huge_resize(p, ample) : NULL;
    return moved ? moved : huge_resize(p, size);
}

void *resize_allocate(Found old, const Request *exact, bool avoids_slots) {
    size_t size = exact->size;
    Request request = *exact;
    request.size = resize_with_slack(old.usable, size);
    request.density = density_of(old, size);
    void *p = size > old.usable && is_better_mapped(request.size) ? huge_allocate(&request) : NULL;
    /* A large block that has grown once is likely to again, which a slot could not do in place. */
    avoids_slots |= request.size >= SMALLEST_LARGE || request.density == DENSITY_CREEPING;
    if (!p)
        p = avoids_slots ? process_allocate_block(&request) : process_allocate(&request);
    return p || request.size == size ? p : process_allocate_block(exact);
}

static void *move(void *to, void *p, Found found, size_t size) {
    copy_payload(to, p, min_size(found.usable, size));
    Fault fault = process_free(p);
    if (UNLIKELY(fault != FAULT_NONE))
        fault_defer(fault, p);
    return to;
}

/* Resized in place, a small block would stay in the core for good, and take its lock every time. */
static bool is_better_a_slot(Found found, size_t size) {
    return found.tier == TIER_BLOCK && size <= CHEAPER_COPIED && !resize_is_needless(found, size);
}

void *resize_or_move(void *p, Found found, size_t size) {
    bool asks_for_slot = is_better_a_slot(found, size);
    Request ample = plain_request(resize_with_slack(found.usable, size));
    void *slot = asks_for_slot ? process_allocate_slot(&ample) : NULL;
    if (slot)
        return move(slot, p, found, size);
    void *resized = resize_in_place(p, found, size);
    if (resized)
        return resized;
    Request exact = plain_request(size);
    /* Asking for a slot again would count as more demand. */
    void *moved = resize_allocate(found, &exact, asks_for_slot);
    if (moved)
        return move(moved, p, found, size);
    bool is_served = (found.tier == TIER_BLOCK && resize_block(p, size, size, DENSITY_UNKNOWN)) ||
                     size <= found.usable;
    return is_served ? p : NULL;
}
