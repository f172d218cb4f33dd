#include <pthread.h>
#include <stdio.h>

#include "support/layout.h"
#include "support/messages.h"

TestSuite(inspect, .init = capture_messages);

static int stop_at_free(const mm_block *block, void *visits) {
    ++*(int *)visits;
    return block->used ? 0 : 7;
}

Test(inspect, a_walk_stops_with_the_visitors_value) {
    Layout heap = layout("[16] [16] (32) [16] (48)");
    int visits = 0;
    cr_assert(mm_heap_walk(heap.heap, stop_at_free, &visits) == 7 && visits == 3);
    cr_assert_eq(mm_heap_free_bytes(heap.heap), 80);
}

static int free_if_used(const mm_block *block, void *heap) {
    if (block->used)
        mm_heap_free(heap, block->address);
    return 0;
}

Test(inspect, a_visitor_may_free_what_it_visits) {
    Layout heap = layout("(64000)");
    while (mm_heap_malloc(heap.heap, 40)) {
    }
    cr_assert_eq(mm_heap_walk(heap.heap, free_if_used, heap.heap), 0);
    assert_layout(heap, "(64000)");
}

Test(inspect, a_dump_is_a_table) {
    Layout heap = layout("[64] (32)");
    char expected[256];
    (void)snprintf(
        expected, sizeof expected,
        "address                    size  state\n%-18p           64  used\n"
        "%-18p           32  free\nused: 64 bytes in 1 blocks; free: 32 bytes in 1 blocks\n",
        (void *)heap.block[0], (void *)heap.block[1]);
    mm_heap_dump(heap.heap, STDERR_FILENO);
    cr_assert_str_eq(new_messages(), expected);
}

Test(inspect, the_check_finds_damage_to_any_bit_of_a_used_header) {
    Layout heap = layout("[64] [48] (32) [16]");
    for (int bit = 0; bit < 128; bit++) {
        unsigned char *byte = (unsigned char *)heap.block[0] + 64 + bit / 8;
        *byte ^= 1 << bit % 8;
        cr_assert_neq(mm_heap_check(heap.heap), 0, "bit %d", bit);
        assert_message("mm_heap_check()", "0x");
        *byte ^= 1 << bit % 8;
    }
    assert_layout(heap, "[64] [48] (32) [16]");
}

Test(inspect, an_overflow_stops_calls_instead_of_crashing_them) {
    for (unsigned trial = 0; trial < 2 * 256; trial++) {
        Layout heap = layout_with(trial / 256, "[64] (48) [32] (16) [16]");
        memset(heap.block[0], (int)trial, 64 + 16);
        cr_assert_neq(mm_heap_check(heap.heap), 0);
        cr_assert_null(mm_heap_realloc(heap.heap, heap.block[0], 100));
        mm_heap_free(heap.heap, heap.block[0]);
        mm_heap_free(heap.heap, heap.block[2]);
        picture_of(heap.heap);
        cr_assert_not_null(strstr(new_messages(), "mm_heap_free(): damaged"));
    }
}

enum { TRACKED = 600 };

typedef struct Census {
    char *blocks[TRACKED];
    size_t seen_used;
    size_t seen_free;
    size_t live_bytes;
} Census;

static void *allocate_half(void *blocks) {
    for (size_t i = 0; i < TRACKED / 2; i++)
        ((char **)blocks)[i] = mm_malloc(i == 0 ? 40 << 20 : i % 2 ? 480 : i * 20);
    return NULL;
}

static int count_known(const mm_block *block, void *context) {
    Census *census = context;
    census->live_bytes += block->used ? block->size : 0;
    for (size_t i = 0; i < TRACKED; i++)
        if (census->blocks[i] == block->address)
            ++*(block->used && block->size == mm_usable_size(block->address) ? &census->seen_used
                                                                             : &census->seen_free);
    return 0;
}

Test(inspect, the_process_heap_shows_slots_cached_blocks_and_other_threads) {
    static Census census;
    pthread_t thread;
    allocate_half((void *)census.blocks);
    cr_assert_eq(
        pthread_create(&thread, NULL, allocate_half, (void *)(census.blocks + TRACKED / 2)), 0);
    cr_assert_eq(pthread_join(thread, NULL), 0);
    mm_free(census.blocks[201]); /* a slot */
    mm_free(census.blocks[202]); /* a block for the cache */
    mm_heap_walk(mm_process_heap(), count_known, &census);
    cr_assert(census.seen_used == TRACKED - 2 && census.seen_free == 2);

    mm_stats stats;
    cr_assert_eq(mm_get_stats(&stats, sizeof stats), sizeof stats);
    cr_assert(stats.live_blocks == TRACKED - 2 && stats.live_bytes == census.live_bytes);
    cr_assert(stats.peak_bytes >= stats.live_bytes && stats.retained_bytes >= 4040);
    cr_assert_eq(stats.free_bytes, mm_heap_free_bytes(mm_process_heap()));
}

Test(inspect, statistics_fit_older_and_newer_callers) {
    size_t fields[12];
    memset(fields, 0xff, sizeof fields);
    cr_assert_not_null(mm_malloc(1536));
    cr_assert(mm_get_stats((mm_stats *)fields, 8) == 8 && fields[0] == 1536 &&
              fields[1] == SIZE_MAX);
    cr_assert(mm_get_stats((mm_stats *)fields, sizeof fields) == sizeof(mm_stats) &&
              fields[11] == 0);
}

Test(inspect, the_peak_counts_a_brief_block_and_no_private_heap) {
    mm_free(mm_malloc(100000));
    cr_assert_not_null(mm_heap_malloc(mm_heap_create(0), 10 << 20));
    mm_stats stats;
    mm_get_stats(&stats, sizeof stats);
    cr_assert(stats.live_bytes == 0 && stats.peak_bytes == 100000 + 16);
}

Test(inspect, the_break_is_left_to_glibc_when_it_is_the_malloc) {
    void *before = sbrk(0);
    cr_assert_not_null(mm_malloc(4 << 20));
    cr_assert_eq(sbrk(0), before);
}
