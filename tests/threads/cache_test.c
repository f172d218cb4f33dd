/* Bins and closing, step by step: the test plays the threads of two caches. */
#include <criterion/criterion.h>

#include "mm.h"
#include "page_heap/records.h"
#include "slabs/slots.h"
#include "threads/thread.h"

static Cache *first;
static Cache *second;

static Cache *new_cache(void) {
    Cache *cache = record_allocate(sizeof *cache);
    cr_assert(cache_adopt(cache, locals.cache->arena));
    return cache;
}

static void set_up(void) {
    mm_free(mm_malloc(1));
    first = new_cache();
    second = new_cache();
}

TestSuite(caches, .init = set_up);

static bool push(Cache *cache, void *p) {
    return bins_push(&cache->bins, p, map_entry(p), frame_at(p));
}

static void *take(Cache *cache, size_t size) {
    cache_allow_calls(cache, 1000);
    if (size <= LARGEST_SLOT)
        return cache_take_slot(cache, size);
    return cache_take_large(cache, &size, GRANULE)
               ?: heaps_allocate_for(0, &(Request){.size = size, .alignment = GRANULE},
                                     regular_class_for(size));
}

static void give(Cache *cache, void *p) {
    Frame frame = frame_at(p);
    cache_allow_calls(cache, 1000);
    if (push(cache, p))
        return;
    bins_note_refusal(&cache->bins, frame);
    if (frame_is_slab(frame) ? !slot_free(p, SLOT_LIVE, &cache->balance)
                             : heaps_free(p, 0, FRAME_LARGE) != FAULT_NONE)
        cr_assert_fail("a live block was refused");
}

static void earn_a_bin(Cache *cache, size_t size) {
    for (int i = 0; i < 10000; i++)
        give(cache, take(cache, size));
    cache_flush(cache);
}

static const size_t binned_sizes[] = {4 * KIB, 48 * KIB, 256 * KIB};

Test(caches, a_block_in_one_bin_goes_neither_to_another_nor_back_to_its_slab_or_heap) {
    for (const size_t *size = binned_sizes; size < binned_sizes + COUNT_OF(binned_sizes); size++) {
        earn_a_bin(first, *size);
        earn_a_bin(second, *size);
        void *p = take(first, *size);
        cr_assert(push(first, p) && !push(second, p) && !mm_owns(p));
        cr_assert(!cache_free(second, p) && !slot_free(p, SLOT_LIVE, &second->balance));
        cr_assert(heaps_free(p, 0, FRAME_LARGE) != FAULT_NONE);
        cr_assert(take(second, *size) != p);
    }
}

/* Its plain store could undo a racing free's taking the slot out. */
Test(caches, the_fast_free_refuses_a_slot_that_may_go_to_a_bin) {
    earn_a_bin(first, 4 * KIB);
    void *p = take(first, 4 * KIB);
    slab_review_after(frame_slab(frame_at(p)), 100);
    cache_allow_calls(second, 1000);
    cr_assert(!cache_free(first, p) && !cache_free(second, p));
    cr_assert(push(first, p));
}

Test(caches, a_slot_that_the_fast_free_takes_goes_to_no_bin) {
    earn_a_bin(first, 4 * KIB);
    void *p = take(second, 4 * KIB);
    slab_review_after(frame_slab(frame_at(p)), 100);
    cr_assert(!push(first, p) && cache_free(first, p));
}

Test(caches, a_free_that_loses_a_race_leaves_the_slot_in_the_winners_bin) {
    earn_a_bin(first, 4 * KIB);
    void *p = take(first, 4 * KIB);
    Slab *slab = frame_slab(frame_at(p));
    Slot seen = slab_slot_at(slab, p);
    cr_assert(push(first, p));
    slab_review_after(slab, 100);
    cache_allow_calls(second, 1000);
    cr_assert(slab_free(slab, seen, &second->balance));
    cr_assert_eq(*seen.state, SLOT_TAKEN_OUT);
}

Test(caches, a_thread_that_only_frees_keeps_nothing) {
    for (int i = 0; i < 10000; i++)
        give(second, take(first, 8 * KIB));
    cr_assert(first->bins.room_bytes == 0 && second->bins.room_bytes == 0);
}

Test(caches, bins_stay_within_their_limit_and_make_room_for_a_new_size) {
    bins_limit = MIB;
    for (size_t size = 512 * KIB; size <= MIB; size += 128 * KIB) {
        earn_a_bin(first, size);
        cr_assert(push(first, take(first, size)));
        cr_assert(first->bins.room_bytes <= MIB);
    }
}

Test(caches, a_closed_cache_is_emptied_only_after_a_barrier_and_while_it_is_not_busy) {
    cr_assert_not_null(take(first, 16));
    cr_assert_not_null(cache_pop(first, 16));
    const Lease *lease = &first->leases[slot_class_for(16)];
    cr_assert(cache_close(first));
    cr_assert_null(cache_pop(first, 16));
    cr_assert(!cache_drain(first, false) && lease->slab);
    cache_begin(first);
    cr_assert(!cache_drain(first, true) && lease->slab);
    cache_end(first);
    cr_assert(cache_drain(first, true) && !lease->slab);
}

Test(caches, a_closed_cache_still_frees_and_its_counts_stay_exact) {
    mm_stats before;
    mm_stats after;
    mm_get_stats(&before, sizeof before);
    void *kept = mm_malloc(64);
    void *freed = mm_malloc(64);
    cr_assert(cache_close(locals.cache) && cache_drain(locals.cache, true));
    mm_free(freed);
    mm_get_stats(&after, sizeof after);
    cr_assert(mm_owns(kept) && !mm_owns(freed));
    cr_assert(after.live_bytes == before.live_bytes + 64);
    cr_assert(after.live_blocks == before.live_blocks + 1);
}
