/* Fetching and returning slots, step by step: the test plays a cache, on arenas of its own. */
#include <criterion/criterion.h>

#include "mm.h"
#include "slabs/slots.h"
#include "slabs/spares.h"
#include "slabs/sweep.h"
#include "support/random.h"

enum { MOST_SLOTS = 1000 };

static Arena *arena;
static uint8_t mark;

static void set_up(void) {
    mm_free(mm_malloc(MIB));
    arena = arena_attach(false);
    mark = mark_numbered(10);
}

TestSuite(slots, .init = set_up);

static Slot fetch_from(Arena *source, size_t size) {
    Slot slot;
    if (slots_fetch(source, slot_class_for(size), size, &slot, 1, mark) != 1)
        cr_assert_fail("out of memory");
    return slot;
}

static char *take(size_t size) {
    Slot slot = fetch_from(arena, size);
    *slot.state = STATE_LIVE;
    return slot.address;
}

static Slab *slab_at(const void *p) {
    return frame_is_slab(frame_at(p)) ? frame_slab(frame_at(p)) : NULL;
}

static size_t fill_a_slab(char **blocks, size_t size) {
    size_t count = slab_at(blocks[0] = take(size))->slots;
    for (size_t i = 1; i < count; i++)
        cr_assert((blocks[i] = take(size)) == blocks[0] + i * size);
    return count;
}

Test(slots, only_the_start_of_a_live_slot_can_be_freed) {
    for (size_t size = GRANULE;; size = class_size(slot_class_for(size + 1))) {
        char *p = take(size);
        Span span = slab_at(p)->run.span;
        for (char *at = span.start; at < span.end; at++)
            if ((slot_size_if_live(at) > 0) != (at == p))
                cr_assert_fail("size %zu, offset %td", size, at - span.start);
        cr_assert(!slot_free(p + 1) && slot_free(p) && !slot_free(p));
        if (size == LARGEST_SLOT)
            break;
    }
}

Test(slots, a_flush_takes_slots_of_any_slabs_and_arenas_in_any_order) {
    static Slot slots[MOST_SLOTS];
    Arena *other = arena_attach(false);
    Random random = random_seeded(1);
    for (size_t i = 0; i < MOST_SLOTS; i++)
        slots[i] =
            fetch_from(random_below(&random, 2) ? arena : other, random_size(&random, 16, 9));
    cr_assert(arena->used_slots + other->used_slots == MOST_SLOTS);
    slots_return(slots, MOST_SLOTS, mark);
    cr_assert(arena->used_bytes == 0 && other->used_bytes == 0);
    cr_assert(late_fault.fault == FAULT_NONE && mm_heap_check(mm_process_heap()) == 0);
}

Test(slots, a_flush_reports_a_slot_without_its_mark_and_returns_the_rest) {
    Slot slots[] = {fetch_from(arena, 64), fetch_from(arena, 64), fetch_from(arena, 64)};
    char *handed_out = slots[1].address;
    *slots[1].state = STATE_LIVE;
    slots_return(slots, COUNT_OF(slots), mark);
    cr_assert(late_fault.fault == FAULT_RACED && late_fault.address == handed_out);
    cr_assert(arena->used_slots == 1 && slot_size_if_live(handed_out) == 64);
}

Test(slots, a_slab_that_a_race_has_left_empty_outlasts_the_flush_of_its_slot) {
    char *low[MOST_SLOTS] = {0};
    size_t count = fill_a_slab(low, 8 * KIB);
    Slot slots[MOST_FRAMES + 1];
    for (size_t i = 0; i < count; i++)
        slots[i] = (Slot){low[i], frame_states(frame_at(low[i])) + i};
    char *raced = take(8 * KIB);
    slots[count] = (Slot){raced, frame_states(frame_at(raced))};
    cr_assert(raced > low[0] && slot_free(raced));
    for (size_t i = 0; i <= count; i++)
        *slots[i].state = mark;
    slots_return(slots, count + 1, mark);
    cr_assert(slab_at(raced) && arena->used_slots == 0);
    cr_assert_eq(mm_heap_check(mm_process_heap()), 0);
}

Test(slots, an_empty_slab_serves_another_class) {
    char *p = take(64);
    cr_assert(slot_free(p));
    cr_assert(take(512) == p);
}

Test(slots, the_records_of_two_arenas_lie_apart) {
    char *record = (char *)slab_at(take(64));
    char *other = (char *)slab_at(fetch_from(arena_attach(false), 1024).address);
    cr_assert((size_t)labs(other - record) > 16 * page_size);
}

Test(slots, a_swept_slab_counts_again_at_its_next_free) {
    char *blocks[MOST_SLOTS] = {0};
    size_t count = fill_a_slab(blocks, 64);
    for (size_t i = 0; i < count; i += 2)
        cr_assert(slot_free(blocks[i]));
    cr_assert(arena->charge >= count / 2 * 64);
    cr_assert(sweep_arena(arena, SIZE_MAX) && arena->charge == 0);
    cr_assert(slot_free(blocks[1]) && arena->charge > count / 2 * 64);
}

Test(slots, a_sweep_leaves_the_page_of_a_cached_slot_and_goes_on_counting_it) {
    Slot cached = fetch_from(arena, 64);
    cr_assert(sweep_arena(arena, SIZE_MAX));
    cr_assert((slab_at(cached.address)->vacated & 1) == 0 && arena->charge > 0);
    cr_assert_not(sweep_arena(arena, SIZE_MAX));
    slots_return(&cached, 1, mark);
    cr_assert(sweep_arena(arena, SIZE_MAX) && !slab_at(cached.address) && arena->charge == 0);
}

Test(slots, a_fetch_takes_back_only_the_pages_that_it_needs) {
    if (page_size != 4 * KIB)
        cr_skip_test("the slab has too few pages");
    Slab *slab = slab_at(take(4 * KIB));
    sweep_arena_fully(arena);
    cr_assert_eq(slab->vacated, 0xe);
    take(4 * KIB);
    cr_assert_eq(slab->vacated, 0xc);
}

/* Sizes drift, so that slabs are recut around survivors, again and again. */
Test(slots, blocks_keep_their_bytes_and_the_sums_are_exact) {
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
        if (live[i].p) {
            survivors_freed += slot_size_if_live(live[i].p) == 0;
            if (slot_usable_size(live[i].p) != live[i].size || live[i].p[0] != (char)i ||
                live[i].p[live[i].size - 1] != (char)i || !slot_free(live[i].p))
                cr_assert_fail("step %zu", step);
            bytes -= live[i].size;
        }
        bytes += live[i].size = GRANULE * (1 + step / BLOCKS / 2 * 7 % 31);
        live[i].p = memset(take(live[i].size), (char)i, live[i].size);
        if (step % 5000 == 0)
            sweep_arena(arena, SIZE_MAX);
    }
    cr_assert(survivors_freed > BLOCKS / 10);
    cr_assert(arena->used_bytes == bytes && arena->used_slots == BLOCKS);
    cr_assert_eq(mm_heap_check(mm_process_heap()), 0);
    for (size_t i = 0; i < BLOCKS; i++)
        slot_free(live[i].p);
    sweep_arena_fully(arena);
    spares_free(spares_detach(SIZE_MAX));
    cr_assert(arena->used_bytes == 0 && arena->charge == 0 && arena->spare_bytes == 0);
}
