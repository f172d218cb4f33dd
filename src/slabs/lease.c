#include "slabs/lease.h"

#include "memory/locked.h"
#include "slabs/supply.h"

/* A renewal takes about the same time at any size, so it buys the same memory. */
#define EARNED_BY_A_RENEWAL 256
#define MOST_EARNED (64 * KIB)

/* Large slots come back to a bin, and their leases only spare some locks. Those of many busy
 * threads would take all the free memory that slabs may keep, and the rest would be swept again and
 * again. */
#define MOST_BESIDE_A_BIN (16 * KIB)
#define MOST_BESIDE_ALL_BINS (8 * MOST_BESIDE_A_BIN)

/* A line is used again if one part in so many has come back. */
#define WORTH_A_REFILL 8

/* The core wastes less. Where that counts, it serves a size until that has earned so many slots. */
#define SLOTS_EARNED_IN_SCARCITY 16

void lease_give_back(Lease *lease, Arena *arena) {
    Slab *slab = lease->slab;
    if (!slab)
        return;
    size_t taken = lease_uncounted(lease);
    arena_count_taken(arena, (ptrdiff_t)taken, (ptrdiff_t)(taken * lease->size));
    STORE(lease->batch, 0);
    STORE(lease->ready, 0);
    lease->slab = NULL;
    if (!slab->is_leased_whole)
        slab_masks(slab)[(size_t)(lease->states - slab->states) / LINE] &= ~lease->mask;
    slab->is_leased_whole = false;
    slab->leases--;
    arena_review(arena, slab);
}

/* Each of these returns how many slots the lease has. */

static size_t take_whole(Lease *lease, Slab *slab) {
    lease->mask = UINT64_MAX;
    lease->states = slab->states;
    lease->last_states = slab->states + (slab_lines(slab) - 1) * LINE;
    slab->is_leased_whole = true;
    return slab->slots;
}

static size_t take_part(Lease *lease, Slab *slab, size_t wanted) {
    size_t line = 0;
    uint64_t available;
    while (!(available = slab_line(slab, line, SLOT_FREE) & ~slab_masks(slab)[line]) &&
           line + 1 < slab_lines(slab))
        line++;
    uint64_t rest = available;
    size_t count = 0;
    for (; rest && count < wanted; count++)
        rest &= rest - 1;
    lease->mask = available ^ rest;
    lease->states = lease->last_states = slab->states + line * LINE;
    slab_masks(slab)[line] |= lease->mask;
    return count;
}

static void claim_pages(const Lease *lease, Slab *slab) {
    Span span = slab->run.span;
    if (!slab->is_leased_whole && lease->mask) {
        size_t first = (size_t)(lease->states - slab->states);
        span.end = span.start + (first + floor_log2(lease->mask) + 1) * slab_slot_size(slab);
        span.start += (first + lowest_bit(lease->mask)) * slab_slot_size(slab);
    }
    uint32_t pages = run_pages_under(slab->run, span);
    if (slab->vacated & pages)
        run_claim(slab->run, span);
    slab->vacated &= ~pages;
}

static void take(Lease *lease, Arena *arena, Slab *slab) {
    size_t wanted = max_size(multiply(lease->earned_bytes, slab->reciprocal).high, 1);
    size_t count = slab->leases == 0 && wanted >= slab->available ? take_whole(lease, slab)
                                                                  : take_part(lease, slab, wanted);
    if (UNLIKELY(slab->vacated))
        claim_pages(lease, slab);
    STORE(lease->size, (uint32_t)slab_slot_size(slab));
    lease->enough = (uint8_t)((clamp_size(count, 1, LINE) + WORTH_A_REFILL - 1) / WORTH_A_REFILL);
    lease->refills = 0;
    lease->slab = slab;
    slab->leases++;
    slab->available = (uint16_t)excess(slab->available, count);
    arena_file(arena, slab, 0);
}

void *lease_renew(Lease *lease, Arena *arena, Balance *balance, size_t size_class, size_t size) {
    size_t most = size <= LARGEST_UNBINNED
                      ? MOST_EARNED
                      : min_size(MOST_BESIDE_ALL_BINS / arenas_count(), MOST_BESIDE_A_BIN);
    lease->earned_bytes = min_size(lease->earned_bytes + EARNED_BY_A_RENEWAL, most);
    if (UNLIKELY(!lease->slab) && locked_memory_is_scarce() &&
        lease->earned_bytes < min_size(SLOTS_EARNED_IN_SCARCITY * size, most))
        return NULL;
    arena_lock(arena);
    arena_settle(arena, balance);
    lease_give_back(lease, arena);
    Slab *slab =
        supply_own(arena, size_class) ?: supply_new(arena, size_class, size, lease->earned_bytes);
    if (LIKELY(slab))
        take(lease, arena, slab);
    void *p = slab ? lease_scan(lease, balance, 1) : NULL;
    /* Until it has earned even one slot, the thread keeps nothing from other sizes. */
    if (lease->earned_bytes < size)
        lease_give_back(lease, arena);
    arena_unlock(arena);
    return p;
}
