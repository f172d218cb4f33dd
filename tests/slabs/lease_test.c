/* Leases and frees, step by step: the test plays the threads, on an arena of its own. */
#include <criterion/criterion.h>

#include "mm.h"
#include "slabs/lease.h"
#include "slabs/slots.h"
#include "slabs/sweep.h"
#include "support/random.h"

typedef struct Player {
    Lease leases[SLOT_CLASSES];
    Balance balance;
} Player;

static Arena *arena;
static Player first;
static Player second;

static void set_up(void) {
    mm_free(mm_malloc(MIB));
    arena = arena_attach(BUSY_THREAD);
}

TestSuite(leases, .init = set_up);

static void allow_calls(Player *player) {
    arena_lock(arena);
    arena_settle(arena, &player->balance);
    arena_unlock(arena);
    player->balance = 1000 * ONE_CALL;
}

static char *take(Player *player, size_t size) {
    size_t size_class = slot_class_for(size);
    Lease *lease = &player->leases[size_class];
    lease->live = SLOT_LIVE;
    allow_calls(player);
    char *p = lease->ready ? lease_pop(lease, lease->ready) : lease_refill(lease, &player->balance);
    p = p ? p : lease_renew(lease, arena, &player->balance, size_class, size);
    if (!p)
        cr_assert_fail("out of memory");
    return p;
}

static bool give(Player *player, void *p) {
    allow_calls(player);
    return slot_free(p, SLOT_LIVE, &player->balance);
}

static void end(Player *player) {
    arena_lock(arena);
    for (size_t i = 0; i < SLOT_CLASSES; i++)
        lease_give_back(&player->leases[i], arena);
    arena_settle(arena, &player->balance);
    arena_unlock(arena);
}

static Slab *slab_at(const void *p) {
    return frame_is_slab(frame_at(p)) ? frame_slab(frame_at(p)) : NULL;
}

/* One whole slab, with no lease left on it. */
static size_t fill_a_slab(char **blocks, size_t size) {
    first.leases[slot_class_for(size)].earned_bytes = 64 * KIB;
    size_t count = slab_at(blocks[0] = take(&first, size))->slots;
    for (size_t i = 1; i < count; i++)
        cr_assert((blocks[i] = take(&first, size)) == blocks[0] + i * size);
    end(&first);
    return count;
}

Test(leases, a_slot_that_another_frees_comes_back_to_its_lease_alone) {
    char *p = take(&first, 256);
    cr_assert(give(&second, p));
    for (int i = 0; i < 1000; i++)
        cr_assert(take(&second, 256) != p);
    cr_assert(take(&first, 256) == p);
}

Test(leases, small_leases_of_two_threads_fill_one_slab_to_its_end) {
    Slab *slab = slab_at(take(&first, 512));
    size_t in_it = 1;
    for (size_t i = 0; i < 4 * (size_t)slab->slots; i++)
        in_it += slab_at(take(i % 2 ? &first : &second, 512)) == slab;
    cr_assert_eq(in_it, slab->slots);
}

Test(leases, only_the_start_of_a_live_slot_can_be_freed) {
    for (size_t size = GRANULE; size <= LARGEST_SLOT; size = class_size(slot_class_for(size + 1))) {
        char *p = take(&first, size);
        Span span = slab_at(p)->run.span;
        for (char *at = span.start; at < span.end; at++)
            if ((slot_size_if_live(at) > 0) != (at == p))
                cr_assert_fail("size %zu, offset %td", size, at - span.start);
        cr_assert(give(&first, p) && !give(&first, p));
        if (size == LARGEST_SLOT)
            break;
    }
}

Test(leases, two_frees_that_race_leave_one_free_slot) {
    char *blocks[1024] = {0};
    size_t count = fill_a_slab(blocks, 64);
    Slab *slab = slab_at(blocks[0]);
    for (size_t i = 0; i < count / 2; i++) {
        Slot seen = slab_slot_at(slab, blocks[i]);
        cr_assert(give(&first, blocks[i]));
        allow_calls(&second);
        /* Where the fast path refuses, the slow one sees the first free. */
        cr_assert(slab_free(slab, seen, &second.balance) || !give(&second, blocks[i]));
    }
    for (size_t i = 0; i < count / 2; i++)
        cr_assert(take(&first, 64) == blocks[i]);
    cr_assert(slab_at(take(&first, 64)) != slab);
    cr_assert_eq(mm_heap_check(mm_process_heap()), 0);
}

Test(leases, a_sweep_finds_a_slab_whose_count_of_frees_has_lost_steps) {
    char *blocks[1024] = {0};
    size_t count = fill_a_slab(blocks, 64);
    slab_at(blocks[0])->review_at += (uint32_t)count;
    for (size_t i = 0; i < count; i++)
        cr_assert(give(&second, blocks[i]));
    cr_assert_not_null(slab_at(blocks[0]));
    cr_assert(sweep_arena(arena, SIZE_MAX));
    cr_assert_null(slab_at(blocks[0]));
}

Test(leases, a_free_that_overlaps_the_end_of_a_lease_hides_no_later_one) {
    char *blocks[1024] = {0};
    first.leases[slot_class_for(64)].earned_bytes = 64 * KIB;
    Slab *slab = slab_at(blocks[0] = take(&first, 64));
    size_t count = slab->slots;
    for (size_t i = 1; i < count; i++)
        blocks[i] = take(&first, 64);
    uint32_t seen = slab->frees;
    end(&first);
    slab->frees = seen + 1; /* what is left of a free that began during the lease */
    slab->states[0] = SLOT_FREE;
    for (size_t i = 1; i < count / 2; i++)
        cr_assert(give(&second, blocks[i]));
    cr_assert(take(&first, 64) == blocks[0]);
}

Test(leases, a_swept_slab_counts_again_once_a_page_may_have_emptied) {
    char *blocks[1024] = {0};
    size_t count = fill_a_slab(blocks, 64);
    size_t on_a_page = page_size / 64;
    if (on_a_page > count / 8)
        cr_skip_test("the slab has too few pages");
    Slab *slab = slab_at(blocks[0]);
    sweep_arena(arena, SIZE_MAX);
    cr_assert(slab->queue == SLABS_SWEPT);
    for (size_t i = 0; i < on_a_page; i++)
        cr_assert(give(&second, blocks[on_a_page + i]));
    cr_assert(slab->queue == SLABS_UNSWEPT);
    sweep_arena(arena, SIZE_MAX);
    cr_assert_eq(slab->vacated, 2);
}

Test(leases, the_records_of_two_arenas_share_no_page) {
    char *record = (char *)slab_at(take(&first, 64));
    arena = arena_attach(BUSY_THREAD);
    char *other = (char *)slab_at(take(&second, 1024));
    cr_assert(magnitude(other - record) > 16 * page_size);
}

Test(leases, a_sweep_leaves_what_is_leased) {
    char *p = take(&first, 64);
    cr_assert(give(&first, p));
    sweep_arena_fully(arena);
    cr_assert(slab_at(p) && slab_at(p)->vacated == 0);
    end(&first);
    sweep_arena_fully(arena);
    cr_assert_null(slab_at(p));
}

/* Sizes drift, so that slabs are recut around survivors, again and again. */
Test(leases, blocks_keep_their_bytes_and_the_sums_are_exact) {
    enum { BLOCKS = 20000 };
    static struct {
        char *p;
        size_t size;
    } live[BLOCKS];
    Random random = random_seeded(1);
    size_t bytes = 0;
    size_t survivors_freed = 0;
    for (size_t step = 0; step < 30 * (size_t)BLOCKS; step++) {
        size_t i = random_below(&random, BLOCKS);
        Player *player = step % 3 ? &first : &second;
        if (live[i].p) {
            if (slot_usable_size(live[i].p) != live[i].size || live[i].p[0] != (char)i ||
                live[i].p[live[i].size - 1] != (char)i)
                cr_assert_fail("step %zu", step);
            survivors_freed += slot_size_if_live(live[i].p) == 0;
            give(player, live[i].p);
            bytes -= live[i].size;
        }
        bytes += live[i].size = GRANULE * (1 + step / BLOCKS / 2 * 7 % 31);
        live[i].p = memset(take(player, live[i].size), (char)i, live[i].size);
        if (step % 5000 == 0)
            sweep_arena(arena, SIZE_MAX);
    }
    end(&first);
    end(&second);
    cr_assert(survivors_freed > BLOCKS / 10);
    cr_assert(arena->used_bytes == bytes && arena->used_slots == BLOCKS);
    cr_assert_eq(mm_heap_check(mm_process_heap()), 0);
}

Test(balance, each_part_is_read_back_whatever_the_signs) {
    Random random = random_seeded(2);
    for (int round = 0; round < 1000; round++) {
        Balance balance = 1023 * ONE_CALL;
        ptrdiff_t bytes = 0;
        ptrdiff_t slots = 0;
        while (!balance_is_spent(balance)) {
            size_t size = GRANULE * random_size(&random, 1, 11);
            int sign = random_below(&random, 2) ? 1 : -1;
            balance += sign > 0 ? balance_of_freeing(size) : balance_of_taking(size);
            bytes += sign * (ptrdiff_t)size;
            slots += sign;
        }
        cr_assert(balance_bytes(balance) == bytes && balance_slots(balance) == slots);
        cr_assert(balance_sums(balance) + balance_of_freeing(GRANULE) < 0);
    }
}
