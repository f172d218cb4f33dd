/* How much memory stays resident. */
#include <semaphore.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "scenarios/scenario.h"

#define RETENTION_BOUND (16 * MIB)
#define MOST_BLOCKS ((size_t)4000000)

typedef struct Batch {
    char **blocks;
    size_t count;
    size_t smallest;
    unsigned doublings;
    size_t bytes;
} Batch;

static Batch new_batch(size_t bytes, size_t smallest, unsigned doublings) {
    size_t most = bytes / smallest < MOST_BLOCKS ? bytes / smallest + 1 : MOST_BLOCKS;
    return (Batch){scratch(most * sizeof(char *)), 0, smallest, doublings, bytes};
}

static void fill_batch(Batch *batch) {
    Random random = random_seeded(batch->smallest);
    batch->count = 0;
    for (size_t bytes = 0; bytes < batch->bytes;) {
        size_t size = random_size(&random, batch->smallest, batch->doublings);
        batch->blocks[batch->count++] = filled(size, 1);
        bytes += size;
    }
}

static void free_batch(const Batch *batch, bool shuffled) {
    Random random = random_seeded(2);
    for (size_t left = batch->count; left > 0; left--) {
        size_t index = shuffled ? random_below(&random, left) : left - 1;
        free(batch->blocks[index]);
        batch->blocks[index] = batch->blocks[left - 1];
    }
}

static void check_spikes(size_t bytes, size_t bound) {
    Batch batches[] = {new_batch(bytes, 32, 5), new_batch(bytes, KIB, 8), new_batch(bytes, MIB, 6)};
    size_t before = resident_bytes();
    for (size_t round = 0; round < 2 * COUNT_OF(batches); round++) {
        fill_batch(&batches[round / 2]);
        CHECK(resident_bytes() >= before + bytes);
        free_batch(&batches[round / 2], round % 2);
        /* From the second on, more may stay, but only for the kernel to take. */
        bool may_learn = round > 0 && !getenv("MM_RETAIN");
        CHECK_AT_MOST(may_learn ? firmly_resident_bytes() : resident_bytes(), before + bound);
    }
}

SCENARIO(a_freed_spike_goes_back_to_the_kernel) {
    check_spikes(250 * MIB, RETENTION_BOUND);
}

/* Only slots lie side by side, with no header between them. */
SCENARIO_WITH(a_small_bound_has_no_slabs, "MM_RETAIN=3M") {
    char *previous = NULL;
    for (int i = 0; i < 10000; i++) {
        char *block = filled(64, 1);
        CHECK((uintptr_t)block - (uintptr_t)previous != 64);
        previous = block;
    }
}

SCENARIO_WITH(nothing_is_retained_on_request, "MM_RETAIN=0") {
    check_spikes(20 * MIB, MIB);
}

SCENARIO_WITH(a_chosen_bound_is_kept, "MM_RETAIN=16M") {
    check_spikes(80 * MIB, 17 * MIB);
    CHECK(current_stats().retained_bytes > 4 * MIB);
}

SCENARIO(holes_between_live_blocks_are_released) {
    Batch batch = new_batch(300 * MIB, 32 * KIB, 1);
    size_t before = resident_bytes();
    fill_batch(&batch);
    for (size_t i = 0; i < batch.count; i++)
        if (i % 4 != 0)
            free(batch.blocks[i]);
    CHECK_AT_MOST(resident_bytes(), before + 85 * MIB + RETENTION_BOUND);
}

static sem_t done;

static void *fill_and_sleep(void *batch) {
    fill_batch(batch);
    sem_post(&done);
    pause();
    return NULL;
}

static void check_sleeping_owner(size_t smallest, unsigned doublings) {
    Batch batch = new_batch(120 * MIB, smallest, doublings);
    CHECK(sem_init(&done, 0, 0) == 0);
    start_thread(fill_and_sleep, &batch);
    sem_wait(&done);
    size_t peak = peak_resident_bytes();
    free_batch(&batch, true);
    fill_batch(&batch);
    CHECK_AT_MOST(peak_resident_bytes(), peak + peak / 4);
}

SCENARIO(a_sleeping_threads_small_blocks_are_reused) {
    check_sleeping_owner(32, 5);
}

SCENARIO(a_sleeping_threads_medium_blocks_are_reused) {
    check_sleeping_owner(KIB, 7);
}

static void *allocate_and_park(void *unused) {
    for (size_t size = 16; size <= 8 * KIB; size += size / 2)
        free(filled(size, 1));
    for (size_t size = 24; size <= 2 * KIB; size *= 2)
        filled(size, 1);
    sem_post(&done);
    pause();
    return unused;
}

SCENARIO(parked_threads_cost_little) {
    enum { THREADS = 400 };
    CHECK(sem_init(&done, 0, 0) == 0);
    size_t before = resident_bytes();
    for (int i = 0; i < THREADS; i++) {
        start_thread(allocate_and_park, NULL);
        sem_wait(&done);
    }
    CHECK_AT_MOST((resident_bytes() - before) / THREADS, 100 * KIB);
}

static pthread_key_t late_key;
static bool has_robust_mutexes;

static void allocate_a_little(void) {
    char *blocks[600];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = filled(i % 40 ? 64 : 3000, 1);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
}

/* Renews itself until glibc's last round of destructors. */
static void late_destructor(void *round) {
    if ((uintptr_t)round < 4)
        pthread_setspecific(late_key, (char *)round + 1);
    else if (has_robust_mutexes)
        allocate_a_little();
    else
        free(filled(64, 1));
}

static void *short_life(void *allocates_early) {
    if (allocates_early)
        allocate_a_little();
    pthread_setspecific(late_key, (void *)1);
    return NULL;
}

SCENARIO(short_threads_leave_nothing_behind) {
    CHECK(pthread_key_create(&late_key, late_destructor) == 0);
    /* Only a robust mutex shows the end of a thread that needs a cache that late. */
    void *head;
    size_t length;
    has_robust_mutexes = syscall(SYS_get_robust_list, 0, &head, &length) == 0;
    uintptr_t all_early = !has_robust_mutexes;
    for (uintptr_t i = 0; i < 200; i++)
        in_thread(short_life, (void *)(i % 2 | all_early));
    size_t before = resident_bytes();
    for (uintptr_t i = 0; i < 4000; i++)
        in_thread(short_life, (void *)(i % 2 | all_early));
    CHECK_AT_MOST(resident_bytes(), before + 2 * MIB);
}

SCENARIO(creeping_blocks_leave_little_behind_them) {
    enum { VECTORS = 1000, FINAL_SIZE = 48 * KIB };
    char **vectors = scratch(VECTORS * sizeof *vectors);
    size_t before = resident_bytes();
    for (size_t size = 64; size <= FINAL_SIZE; size += 64) {
        for (size_t i = 0; i < VECTORS; i++) {
            CHECK((vectors[i] = realloc(vectors[i], size)));
            memset(vectors[i] + size - 64, (int)(i % 256), 64);
            CHECK(malloc_usable_size(vectors[i]) >= size);
        }
    }
    for (size_t i = 0; i < VECTORS; i++)
        CHECK(is_filled(vectors[i], FINAL_SIZE, (int)(i % 256)));
    CHECK_AT_MOST(resident_bytes() - before, (size_t)VECTORS * FINAL_SIZE / 2 * 3);
}

SCENARIO(large_buffers_grow_without_being_touched) {
    if (in_core_mode())
        skip("every block is in the one heap");
    skip_if_emulated("it needs the real RSS");
    char *buffers[8] = {0};
    size_t before = resident_bytes();
    for (size_t size = 64 * KIB; size <= 24 * MIB; size += 64 * KIB)
        for (size_t i = 0; i < COUNT_OF(buffers); i++)
            CHECK((buffers[i] = realloc(buffers[i], size)));
    CHECK_AT_MOST(resident_bytes(), before + COUNT_OF(buffers) * 12 * MIB);
}

SCENARIO(a_lone_growing_buffer_is_never_resident_twice) {
    skip_if_emulated("it needs the real RSS");
    char *buffer = NULL;
    size_t before = resident_bytes();
    for (size_t size = 4 * KIB; size <= 40 * MIB; size += 4 * KIB) {
        CHECK((buffer = realloc(buffer, size)));
        memset(buffer + size - 4 * KIB, 1, 4 * KIB);
    }
    CHECK_AT_MOST(peak_resident_bytes(), before + 48 * MIB);
}

static void check_regrowth(size_t final_size) {
    size_t calls = 0;
    for (int round = 0; round < 12; round++) {
        calls = round == 8 ? current_stats().system_calls : calls;
        char *buffer = NULL;
        for (size_t size = 64 * KIB; size <= final_size; size += 64 * KIB)
            CHECK((buffer = realloc(buffer, size)));
        free(buffer);
    }
    /* Beyond a few MiB, it is left to the kernel to take. */
    CHECK_AT_MOST(current_stats().system_calls - calls,
                  final_size > 3 * MIB ? 4 * final_size / MIB : 0);
}

SCENARIO(a_buffer_that_grows_again_and_again_reuses_its_memory) {
    check_regrowth(6 * MIB);
    skip_if_emulated("the emulator's break has a fixed, small room");
    check_regrowth(40 * MIB);
}

SCENARIO(a_few_blocks_of_many_sizes_take_little) {
    size_t before = resident_bytes();
    for (size_t size = 2 * KIB; size <= 56 * KIB; size += size / 16) {
        char *blocks[4];
        for (int round = 0; round < 20; round++) {
            for (size_t i = 0; i < COUNT_OF(blocks); i++)
                blocks[i] = filled(size, 1);
            for (size_t i = 0; i < COUNT_OF(blocks); i++)
                free(blocks[i]);
        }
    }
    CHECK_AT_MOST(resident_bytes(), before + 2 * MIB);
}

/* Entries are replaced at random, while their usual size goes from 1 to 60 KiB. */
SCENARIO(a_cache_whose_sizes_drift_takes_about_twice_its_bytes_at_most) {
    skip_if_emulated("only the kernel knows what is resident");
    enum { ENTRIES = 3000 };
    char **entries = scratch(ENTRIES * sizeof *entries);
    size_t *sizes = scratch(ENTRIES * sizeof *sizes);
    Random random = random_seeded(1);
    size_t before = resident_bytes();
    size_t live = 0;
    for (size_t usual = KIB; usual < 60 * KIB; usual += usual / 8) {
        for (size_t step = 0; step < ENTRIES; step++) {
            size_t i = random_below(&random, ENTRIES);
            free(entries[i]);
            live -= sizes[i];
            live += sizes[i] = random_between(&random, usual / 4 * 3, usual);
            entries[i] = filled(sizes[i], 1);
        }
        CHECK_AT_MOST(resident_bytes(), before + live / 4 * 9 + 8 * MIB);
    }
}

SCENARIO(aligned_holes_are_reused) {
    for (size_t alignment = 64; alignment <= MIB; alignment *= 8) {
        size_t before = current_stats().mapped_bytes;
        for (int round = 0; round < 300; round++) {
            void *aligned[8];
            for (size_t i = 0; i < COUNT_OF(aligned); i++) {
                aligned[i] = aligned_alloc(alignment, alignment * 2);
                CHECK(aligned[i] && (uintptr_t)aligned[i] % alignment == 0);
                filled(i % 2 ? 40 : 1100, 1);
            }
            for (size_t i = 0; i < COUNT_OF(aligned); i++)
                free(aligned[i]);
        }
        CHECK_AT_MOST(current_stats().mapped_bytes, before + 6 * MIB + 100 * alignment);
    }
}

SCENARIO(an_untouched_calloc_is_not_resident) {
    skip_if_emulated("only the kernel knows what is resident");
    for (size_t size = 256 * KIB; size <= GIB; size *= 4) {
        size_t before = resident_bytes();
        size_t count = size < 256 * MIB ? 256 * MIB / size : 1;
        for (size_t i = 0; i < count; i++)
            CHECK(calloc(1, size));
        CHECK_AT_MOST(resident_bytes(), before + 4 * MIB + count * 2 * (size_t)getpagesize());
    }
}

/* Such a size gets a bin, whose slots come back dirty from this thread and from others. */
SCENARIO(calloc_of_a_large_size_in_demand_is_zero_and_spares_new_pages) {
    enum { SIZE = 100 * KIB, KEPT = 300 };
    for (size_t round = 0; round < 1000; round++) {
        char *blocks[3];
        for (size_t i = 0; i < COUNT_OF(blocks); i++) {
            blocks[i] = calloc(1, SIZE);
            CHECK(blocks[i] && is_filled(blocks[i], SIZE, 0));
            memset(blocks[i], 1, SIZE);
        }
        in_thread(free_it, blocks[0]);
        free(blocks[1]);
        free(blocks[2]);
    }
    skip_if_emulated("only the kernel knows what is resident");
    void *earlier[KEPT];
    for (size_t i = 0; i < KEPT; i++)
        earlier[i] = calloc(1, SIZE);
    for (size_t i = 1; i < KEPT; i++)
        free(earlier[i]);
    mm_trim();
    size_t before = resident_bytes();
    for (size_t i = 0; i < KEPT; i++)
        CHECK(launder(calloc(1, SIZE)));
    CHECK_AT_MOST(resident_bytes(), before + 4 * MIB + KEPT * 2 * (size_t)getpagesize());
}

SCENARIO(calloc_is_zero_after_locking_trimming_and_release) {
    Random random = random_seeded(3);
    char *blocks[64] = {0};
    for (int step = 0; step < 3000; step++) {
        char **block = &blocks[random_below(&random, COUNT_OF(blocks))];
        size_t size = random_size(&random, 32, 15);
        free(*block);
        if (step % 7 == 0)
            mm_trim();
        *block = calloc(1, size);
        CHECK(*block && is_filled(*block, size, 0));
        memset(*block, 0xff, size);
        if (step % 50 == 0)
            mlock(*block + size / 2, size < 16 * KIB ? size / 2 : 8 * KIB);
        if (step % 5 == 0)
            *block = realloc(*block, size / 3 + 1);
    }
}

static void *leave_holes(void *unused) {
    enum { COUNT = 4000 };
    char **blocks = scratch(COUNT * sizeof *blocks);
    for (size_t i = 0; i < COUNT; i++) {
        blocks[i] = malloc(300 * KIB);
        CHECK(blocks[i]);
        blocks[i][0] = 1;
    }
    for (size_t i = 0; i < COUNT; i += 2)
        free(blocks[i]);
    return unused;
}

SCENARIO(holes_do_not_multiply_mappings) {
    size_t before = count_mappings();
    leave_holes(NULL);
    in_thread(leave_holes, NULL);
    CHECK_AT_MOST(count_mappings(), before + 100);
}

SCENARIO(survivors_of_one_size_leave_room_for_another) {
    enum { PHASE = 8 << 20 };
    size_t of_libc = current_stats().mapped_bytes; /* musl allocates for a fork handler */
    char **blocks = scratch(PHASE / 32 * sizeof *blocks);
    char **kept = scratch(PHASE / 32 * sizeof *kept);
    size_t *kept_sizes = scratch(PHASE / 32 * sizeof *kept_sizes);
    size_t kept_count = 0;
    for (size_t size = 48; size < 400; size += 32) {
        for (size_t i = 0; i < PHASE / size; i++)
            blocks[i] = filled(size, (int)size);
        for (size_t i = 0; i < PHASE / size; i++) {
            if (i % 40 != 0) {
                free(blocks[i]);
                continue;
            }
            kept[kept_count] = blocks[i];
            kept_sizes[kept_count++] = size;
        }
        CHECK_HEAP();
    }
    /* Without reuse, all eleven phases would still be there. */
    CHECK_AT_MOST(current_stats().mapped_bytes, 4 * (size_t)PHASE);
    for (size_t i = 0; i < kept_count; i++) {
        CHECK(malloc_usable_size(kept[i]) - kept_sizes[i] <= 16);
        CHECK(is_filled(kept[i], kept_sizes[i], (int)kept_sizes[i]));
        free(kept[i]);
        CHECK(!mm_owns(launder(kept[i])));
    }
    mm_trim();
    CHECK_AT_MOST(current_stats().mapped_bytes, of_libc);
}

static size_t huge_page_bytes_after(size_t heap_bytes) {
    for (size_t bytes = 0; bytes < heap_bytes; bytes += 100)
        filled(100, 1);
    return proc_bytes("/proc/self/smaps_rollup", "AnonHugePages:");
}

/* Where the break starts is random, so this shifts the heap within a huge page. */
static void small_heap_has_no_huge_page(void *eighths) {
    for (size_t i = 0; i < *(size_t *)eighths; i++)
        for (size_t size = 52 * KIB; size < 57 * KIB; size += KIB)
            CHECK(launder(malloc(size)));
    CHECK_AT_MOST(huge_page_bytes_after(MIB), 0);
}

SCENARIO(huge_pages_are_for_large_heaps_only) {
    char *probe = aligned_alloc(2 * MIB, 64 * MIB);
    CHECK(probe && madvise(probe, 4 * MIB, MADV_NORMAL) == 0);
    if (madvise(probe, 4 * MIB, MADV_HUGEPAGE) != 0 || !memset(probe, 1, 4 * MIB) ||
        huge_page_bytes_after(0) == 0)
        skip("the system gives no transparent huge pages");
    free(probe);
    mm_trim();
    /* In core mode, what shifts the heap would make it a large one. */
    for (size_t eighths = 0; eighths < (in_core_mode() ? 1 : 8); eighths++)
        CHECK(in_child(small_heap_has_no_huge_page, &eighths).status == 0);
    CHECK(huge_page_bytes_after(32 * MIB) >= 16 * MIB);
}

SCENARIO_WITH(huge_pages_can_be_switched_off, "MM_HUGE_PAGES=off") {
    filled(64 * MIB, 1);
    CHECK_AT_MOST(huge_page_bytes_after(32 * MIB), 0);
}
