/* Two frees that race, step by step: the test plays the threads of two caches. */
#include <criterion/criterion.h>

#include "mm.h"
#include "page_heap/records.h"
#include "slabs/slots.h"
#include "slabs/sweep.h"
#include "threads/refill.h"
#include "threads/thread.h"

static Cache *winner;
static Cache *loser;

static Cache *warm_cache(uint8_t mark) {
    Cache *cache = record_allocate(0, sizeof *cache);
    cache->mark = mark;
    cr_assert(cache_adopt(cache, locals.cache->arena));
    for (size_t size = 2 * KIB; size <= 4 * KIB; size += KIB)
        for (int i = 0; i < 5000; i++)
            for (void *a = refill_slot(cache, size), *b = refill_slot(cache, size); a;
                 a = b, b = NULL)
                cr_assert(flush_and_push(cache, a) || slot_free(a));
    flush_all(cache);
    cache->calls_left = INT32_MAX;
    return cache;
}

static void set_up(void) {
    mm_free(mm_malloc(1));
    winner = warm_cache(mark_numbered(10));
    loser = warm_cache(mark_numbered(11));
}

/* Both see the slot live, and the winner's store comes last. */
static void *free_twice_at_once(size_t size) {
    void *p = refill_slot(winner, size);
    flush_all(winner);
    cr_assert(cache_push(loser, p));
    *loser->bins[slot_class_for(size)].top[-1].state = STATE_LIVE;
    cr_assert(cache_push(winner, p));
    return p;
}

Test(racing_frees, only_the_winner_hands_the_slot_out, .init = set_up) {
    void *p = free_twice_at_once(2 * KIB);
    cr_assert_null(cache_pop(loser, 2 * KIB));
    cr_assert(refill_slot(loser, 2 * KIB) != p);
    cr_assert(late_fault.fault == FAULT_RACED && late_fault.address == p);
    cr_assert(cache_pop(winner, 2 * KIB) == p);
}

Test(racing_frees, the_loser_is_not_misled_once_the_slab_is_gone, .init = set_up) {
    free_twice_at_once(3 * KIB);
    flush_all(winner);
    mm_trim();
    cr_assert(cache_close(loser) && cache_reopen(loser));
    cr_assert(late_fault.fault == FAULT_RACED);
    late_fault.fault = FAULT_NONE;
    cr_assert(mm_heap_check(mm_process_heap()) == 0);
}

Test(racing_frees, a_record_that_is_reused_does_not_get_the_losers_mark, .init = set_up) {
    void *p = free_twice_at_once(4 * KIB);
    flush_all(winner);
    sweep_arena_fully(winner->arena);
    cr_assert(!frame_is_slab(frame_at(p)));
    void *blocks[80];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = refill_slot(loser, 2 * KIB);
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        cr_assert(flush_and_push(loser, blocks[i]));
        cr_assert_null(cache_pop(loser, 4 * KIB));
    }
}

Test(racing_frees, a_state_is_not_trusted_once_its_frame_has_changed, .init = set_up) {
    void *p = refill_slot(loser, 2 * KIB);
    flush_all(loser);
    const MapEntry *entry = map_entry(p);
    Frame before = entry_frame(entry);
    mm_trim(); /* sweeps the slab */
    cr_assert_not(slot_is_live(entry, before, size_classes[before.size_class].reciprocal, p,
                               &(uint8_t *){NULL}));
}

Test(racing_frees, a_free_that_overlaps_a_change_of_its_slab_is_undone, .init = set_up) {
    void *p = refill_slot(loser, 2 * KIB);
    flush_all(loser);
    const MapEntry *entry = map_entry(p);
    Frame before = entry_frame(entry);
    Bin *bin = &loser->bins[before.size_class];
    Slot slot = {p, NULL};
    cr_assert(slot_is_live(entry, before, bin->reciprocal, p, &slot.state));
    mm_trim(); /* sweeps the slab */
    cr_assert_not(bin_push(bin, slot, loser->mark, entry, before));
    cr_assert(bin_count(bin) == 0 && mm_owns(p));
}

/* The loser sees the slot live and is preempted. The winner frees it, and the loser goes on. */
static void *free_twice_around_a_pause(bool winner_flushes) {
    void *p = refill_slot(winner, 2 * KIB);
    const MapEntry *entry = map_entry(p);
    Frame frame = entry_frame(entry);
    Bin *bin = &loser->bins[frame.size_class];
    Slot slot = {p, NULL};
    flush_all(winner);
    cr_assert(slot_is_live(entry, frame, bin->reciprocal, p, &slot.state));
    cr_assert(cache_push(winner, p));
    if (winner_flushes)
        flush_all(winner);
    cr_assert(bin_push(bin, slot, loser->mark, entry, frame));
    return p;
}

Test(racing_frees, a_late_loser_does_not_take_the_slot_from_its_slab, .init = set_up) {
    void *p = free_twice_around_a_pause(true);
    cr_assert_null(cache_pop(loser, 2 * KIB));
    flush_all(loser);
    cr_assert(late_fault.fault == FAULT_RACED && late_fault.address == p);
}

Test(racing_frees, a_late_loser_cannot_take_what_the_winner_may_be_handing_on, .init = set_up) {
    for (size_t pair = 0; pair < (size_t)MARKS * MARKS; pair++) {
        winner->mark = mark_numbered(pair / MARKS);
        loser->mark = mark_numbered(pair % MARKS);
        cache_follow_diversion(winner);
        cache_follow_diversion(loser);
        void *p = free_twice_around_a_pause(false);
        bool share_a_mark = pair / MARKS == pair % MARKS;
        cr_assert((cache_pop(loser, 2 * KIB) == p) == share_a_mark, "pair %zu", pair);
        cr_assert_null(cache_pop(winner, 2 * KIB));
        flush_all(loser);
        flush_all(winner);
        cr_assert(late_fault.fault == FAULT_RACED, "pair %zu", pair);
        late_fault.fault = FAULT_NONE;
    }
}

Test(racing_frees, a_mark_turns_no_other_state_into_one_that_has_a_meaning) {
    for (size_t i = 0; i < MARKS; i++) {
        uint8_t mark = mark_numbered(i);
        uint8_t with_outbound = mark & STATE_OUTBOUND;
        cr_assert((mark & STATE_LIVE) == mark && (mark & STATE_COVERED) == STATE_COVERED);
        cr_assert(with_outbound > STATE_COVERED && with_outbound != mark &&
                  with_outbound != STATE_OUTBOUND);
    }
}
