#include "slabs/stacks.h"

#include <string.h>

#define FIRST_BYTES (4 * KIB)
#define USUAL_BYTES (32 * KIB)
#define DEEPEST_FIRST 16
#define DEEPEST_USUAL 256
#define DEEPEST ((size_t)4096)

/* Room beyond that is memory that nothing else can use, so it is paid for by the slow paths that it
 * would have spared. A program that spends its time elsewhere gets little. */
#define BYTES_FOR_A_MISS 128

/* A miss is dearer the fewer slots a refill brings, and dearest when that is one. */
#define MISSES_FOR_A_LONE_SLOT 16

#define FIRST_MAPPING (32 * KIB)
#define LARGEST_MAPPING MIB

/* When a class with so small a share keeps being refused, the others have had their time. */
#define STARVED_SHARE 64
#define REFUSALS_WHEN_STALE 1024

/* Threads that sleep lose their bins once, and are not counted; the others share what they may
 * hold, or they would only be emptied again and again. */
static size_t sharing_threads;

size_t stacks_usual_depth(size_t slot_size) {
    return clamp_size(USUAL_BYTES / slot_size, slot_size > LARGEST_SLOT ? 1 : 2, DEEPEST_USUAL);
}

static size_t byte_bound(Stock *stock) {
    if (!stock->was_taken)
        return ledger_bin_bound();
    if (!stock->is_sharing)
        ATOMIC_ADD(sharing_threads, 1);
    stock->is_sharing = true;
    return min_size(ledger_bin_bound(), ledger_bounds().retained / 3 / LOAD(sharing_threads));
}

void stacks_stop_sharing(Stock *stock) {
    if (stock->is_sharing)
        ATOMIC_SUBTRACT(sharing_threads, 1);
    stock->is_sharing = stock->was_taken = false;
}

static void move_stack(Stock *stock, size_t size_class, Slot *base) {
    Bin *bin = &stock->owner.bins[size_class];
    ClassState *state = &stock->owner.classes[size_class];
    STORE(bin->top, base + (bin->top - state->base));
    STORE(bin->limit, base + state->capacity);
    if (bin->floor != RAISED_FLOOR)
        STORE(bin->floor, base);
    state->base = base;
}

static bool enlarge_mapping(Stock *stock) {
    size_t old_size = stock->slots_mapped * sizeof(Slot);
    size_t size = old_size ? 2 * old_size : max_size(FIRST_MAPPING, page_size);
    Slot *old = stock->stacks;
    Slot *stacks = size > LARGEST_MAPPING ? NULL
                   : old                  ? kernel_remap(old, old_size, size)
                                          : kernel_map(size);
    if (!stacks)
        return false;
    for (size_t size_class = 0; stock->slots_used > 0 && size_class < CLASS_COUNT; size_class++)
        if (stock->owner.classes[size_class].base)
            move_stack(stock, size_class, stacks + (stock->owner.classes[size_class].base - old));
    stock->stacks = stacks;
    stock->slots_mapped = size / sizeof(Slot);
    return true;
}

/* The old room is not used again. It is at most a quarter of the new. */
static bool find_room(Stock *stock, size_t size_class, size_t depth) {
    ClassState *state = &stock->owner.classes[size_class];
    size_t room = DEEPEST_FIRST;
    /* A bin that a burst is deepening will go on to the burst's size. */
    if (depth > stacks_usual_depth(class_size(size_class)))
        depth = min_size(depth + state->flushed, DEEPEST);
    while (room < depth)
        room *= 4;
    while (stock->slots_used + room > stock->slots_mapped)
        if (!enlarge_mapping(stock))
            return false;
    Slot *base = stock->stacks + stock->slots_used;
    if (state->base)
        memcpy(base, state->base,
               (size_t)(stock->owner.bins[size_class].top - state->base) * sizeof(Slot));
    move_stack(stock, size_class, base);
    state->room = (uint16_t)room;
    stock->slots_used += room;
    return true;
}

static void update_charge(Stock *stock) {
    size_t tables = stock->stacks ? sizeof(OwnerTables) + stock->slots_mapped * sizeof(Slot) : 0;
    stock->owner.bin_charge = stock->capacity_bytes + tables;
}

static void set_capacity(Stock *stock, size_t size_class, size_t depth) {
    ClassState *state = &stock->owner.classes[size_class];
    stock->capacity_bytes += (depth - state->capacity) * class_size(size_class);
    state->capacity = (uint16_t)depth;
    STORE(stock->owner.bins[size_class].limit, state->base + depth);
    update_charge(stock);
}

/* No bin could hold a flood of frees, and a deep one would keep many slabs from emptying. */
size_t stacks_plan_flush(Stock *stock, size_t size_class) {
    ClassState *state = &stock->owner.classes[size_class];
    size_t held = state->capacity;
    size_t slot_size = class_size(size_class);
    /* A batch saves nothing where each slot is a slab. */
    size_t count = slot_size > LARGEST_SLOT ? 1 : (held + 1) / 2;
    if (!state->is_flooded)
        state->flushed += count;
    if (state->flushed <= DEEPEST)
        return count;
    state->is_flooded = true;
    state->flushed = state->earned = 0;
    set_capacity(stock, size_class, min_size(held, stacks_usual_depth(slot_size)));
    return held;
}

/* A slot that was flushed and is fetched again is a miss. */
void stacks_note_refill(Stock *stock, size_t size_class, size_t slots) {
    ClassState *state = &stock->owner.classes[size_class];
    state->is_flooded = false;
    size_t misses = min_size(slots, state->flushed);
    state->flushed -= misses;
    size_t size = class_size(size_class);
    size_t dear = size / MISSES_FOR_A_LONE_SLOT * min_size(size, USUAL_BYTES) / USUAL_BYTES;
    size_t each = max_size(dear, BYTES_FOR_A_MISS);
    state->earned = (uint32_t)min_size(state->earned + misses * each, 2 * LARGEST_BINNED);
}

static size_t wanted_depth(ClassState *state, size_t slot_size) {
    size_t usual = stacks_usual_depth(slot_size);
    if (state->capacity == 0)
        return min_size(clamp_size(FIRST_BYTES / slot_size, 2, DEEPEST_FIRST), usual);
    if (state->capacity < usual)
        return min_size(2 * (size_t)state->capacity, usual);
    if (state->earned < slot_size)
        return state->capacity;
    size_t bought = state->earned / (uint32_t)slot_size;
    state->earned -= bought * slot_size;
    return min_size(state->capacity + bought, DEEPEST);
}

void stacks_adapt(Stock *stock, size_t size_class) {
    ClassState *state = &stock->owner.classes[size_class];
    size_t slot_size = class_size(size_class);
    size_t wanted = wanted_depth(state, slot_size);
    if (wanted == state->capacity)
        return;
    size_t spare = excess(byte_bound(stock), stock->capacity_bytes);
    size_t depth = spare < slot_size ? 0 : min_size(wanted, state->capacity + spare / slot_size);
    if (depth == 0 || (depth > state->room && !find_room(stock, size_class, depth))) {
        stock->refusals += state->capacity * slot_size <= stock->capacity_bytes / STARVED_SHARE;
        return;
    }
    set_capacity(stock, size_class, depth);
}

bool stacks_are_stale(const Stock *stock) {
    return stock->refusals > REFUSALS_WHEN_STALE;
}

void stacks_reset(Stock *stock, bool unmaps) {
    for (size_t size_class = 0; size_class < CLASS_COUNT; size_class++) {
        Bin *bin = &stock->owner.bins[size_class];
        ClassState *state = &stock->owner.classes[size_class];
        if (state->base) {
            state->base = NULL;
            state->flushed = state->earned = state->capacity = state->room = 0;
        }
        STORE(bin->limit, NULL);
        STORE(bin->top, NULL);
        STORE_RELEASE(bin->floor, NULL);
    }
    stock->capacity_bytes = stock->slots_used = stock->refusals = 0;
    if (unmaps && stock->stacks) {
        kernel_unmap(stock->stacks, stock->slots_mapped * sizeof(Slot));
        stock->stacks = NULL;
        stock->slots_mapped = 0;
    }
    update_charge(stock);
}
