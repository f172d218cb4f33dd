/* The accounts against the truth: the blocks that a walk finds, and the pages that the kernel says
 * are resident. These use only the mm_ names, so that they can run under ThreadSanitizer. */
#include <sys/mman.h>

#include "scenarios/stress.h"

#ifdef __SANITIZE_THREAD__
#define IS_SANITIZED true
#else
#define IS_SANITIZED false
#endif

#define FRAME (16 * KIB)

typedef struct Census {
    size_t live_blocks;
    size_t live_bytes;
    size_t unused_resident; /* bytes of the resident pages that hold nothing live, and no header */
    uintptr_t run_start;    /* of the free blocks that the walk has just passed */
    uintptr_t run_end;
} Census;

static void end_run(Census *census, uintptr_t next) {
    uintptr_t page = (uintptr_t)getpagesize();
    /* The last page of a chunk is kept for the next header, even if that has slipped off it. */
    bool may_end_chunk =
        census->run_end > 0 && census->run_end % FRAME == 0 && next != census->run_end;
    uintptr_t end = (census->run_end - may_end_chunk) & -page;
    /* An emulator's mincore answers in the host's pages, which would overflow the flags. */
    if (getenv("EMULATED"))
        end = 0;
    unsigned char flags[1024];
    for (uintptr_t at = (census->run_start + page - 1) & -page; at < end;) {
        size_t count = (end - at) / page < sizeof flags ? (end - at) / page : sizeof flags;
        CHECK(mincore((void *)at, count * page, flags) == 0);
        for (size_t i = 0; i < count; i++, at += page)
            census->unused_resident += flags[i] & 1 ? page : 0;
    }
    census->run_start = census->run_end = 0;
}

/* Free slots adjoin. Any gap between two blocks may hold a header. */
static int count_block(const mm_block *block, void *context) {
    Census *census = context;
    uintptr_t start = (uintptr_t)block->address;
    if (block->used || start != census->run_end)
        end_run(census, start);
    if (block->used) {
        census->live_blocks++;
        census->live_bytes += block->size;
    } else {
        census->run_start = census->run_start ? census->run_start : start;
        census->run_end = start + block->size;
    }
    return 0;
}

/* No other thread may be in a call. Returns the retained bytes. */
static size_t check_accounts(void) {
    mm_stats stats = current_stats();
    Census census = {0};
    CHECK(mm_heap_walk(mm_process_heap(), count_block, &census) == 0);
    end_run(&census, 0);
    CHECK(stats.live_blocks == census.live_blocks);
    CHECK(stats.live_bytes == census.live_bytes);
    CHECK_AT_MOST(census.unused_resident, stats.retained_bytes);
    CHECK_HEAP();
    return stats.retained_bytes;
}

enum { WORKERS = 6, KEPT = 1500 };

typedef struct Kept {
    char *block;
    size_t size;
} Kept;

typedef struct Worker {
    pthread_t thread;
    Random random;
    Kept *kept; /* another worker's in the round before */
    size_t rounds_left;
} Worker;

static pthread_barrier_t round_edge;
static size_t working;

static void drop(Kept *kept) {
    CHECK(is_filled(kept->block, kept->size, (int)kept->size));
    mm_free(kept->block);
    *kept = (Kept){NULL, 0};
}

/* Phases of one range of sizes each leave sparse slabs, and whole pages with nothing live. */
static void turn_over(Worker *worker) {
    Random *random = &worker->random;
    size_t smallest = (size_t)32 << random_below(random, 8);
    for (Kept *kept = worker->kept; kept < worker->kept + KEPT; kept++) {
        if (random_below(random, 16) == 0)
            continue;
        drop(kept);
        kept->size = random_size(random, smallest, 1);
        kept->block = mm_calloc(1, kept->size);
        CHECK(kept->block && is_filled(kept->block, kept->size, 0));
        memset(kept->block, (int)kept->size, kept->size);
    }
    size_t spared = (size_t)1 << random_below(random, 6);
    for (Kept *kept = worker->kept; kept < worker->kept + KEPT; kept++)
        if (random_below(random, spared) > 0)
            drop(kept);
}

static void *work(void *argument) {
    Worker *worker = argument;
    for (bool is_last = false; !is_last;) {
        pthread_barrier_wait(&round_edge);
        size_t choice = random_below(&worker->random, 4);
        if (choice & 1)
            stress_run(&(Stress){random_next(&worker->random), 1500});
        if (choice & 2)
            turn_over(worker);
        is_last = --worker->rounds_left == 0;
        __atomic_sub_fetch(&working, 1, __ATOMIC_RELEASE);
        pthread_barrier_wait(&round_edge);
    }
    return NULL;
}

/* What other threads had locked at the fork is out of the accounts, so those are not checked. */
static void work_in_child(void *unused) {
    (void)unused;
    stress_run(&(Stress){1, 300});
    mm_trim();
    stress_finish();
    CHECK_HEAP();
}

static void disturb(Random *random, bool trims) {
    if (!IS_SANITIZED && !getenv("EMULATED") && random_below(random, 3) == 0) {
        Outcome outcome = in_child(work_in_child, NULL);
        dprintf(STDERR_FILENO, "%s", outcome.errors);
        CHECK(outcome.status == 0);
    }
    while (__atomic_load_n(&working, __ATOMIC_ACQUIRE) > 0) {
        if (trims)
            mm_trim();
        usleep(300);
    }
}

static void check_ledger_under_stress(uint64_t seed, size_t bound) {
    size_t rounds = IS_SANITIZED ? 10 : 24;
    Random random = random_seeded(seed);
    Worker workers[WORKERS] = {0};
    Kept *kept = scratch(sizeof *kept * WORKERS * KEPT);
    CHECK(pthread_barrier_init(&round_edge, NULL, WORKERS + 1) == 0);
    for (size_t round = 0; round < rounds; round++) {
        for (size_t i = 0; i < WORKERS; i++) {
            Worker *worker = &workers[i];
            worker->kept = kept + (i + round / 2) % WORKERS * KEPT;
            if (worker->rounds_left > 0)
                continue;
            worker->random = random_seeded(random_next(&random));
            worker->rounds_left =
                random_between(&random, 1, rounds - round < 8 ? rounds - round : 8);
            worker->thread = start_thread(work, worker);
        }
        __atomic_store_n(&working, WORKERS, __ATOMIC_RELAXED);
        pthread_barrier_wait(&round_edge);
        disturb(&random, round % 3 == 2);
        pthread_barrier_wait(&round_edge);
        for (size_t i = 0; i < WORKERS; i++)
            CHECK(workers[i].rounds_left > 0 || pthread_join(workers[i].thread, NULL) == 0);
        CHECK_AT_MOST(check_accounts(), bound);
        /* Just after a trim, the ledger has no surplus behind which an error could hide. */
        if (round % 4 == 3) {
            mm_trim();
            check_accounts();
        }
    }
    stress_finish();
    for (size_t i = 0; i < (size_t)WORKERS * KEPT; i++)
        drop(&kept[i]);
    check_accounts();
    mm_trim();
    CHECK_AT_MOST(check_accounts(), 64 * KIB);
}

SCENARIO(the_ledger_covers_the_resident_pages_under_stress) {
    check_ledger_under_stress(1, 64 * MIB);
}

SCENARIO_WITH(the_ledger_keeps_a_small_bound_under_stress, "MM_RETAIN=6M") {
    check_ledger_under_stress(2, getenv("MM_RETAIN") && !getenv("EMULATED") ? 6 * MIB : 64 * MIB);
}

SCENARIO_WITH(the_ledger_holds_without_a_barrier, "MM_MEMBARRIER=off") {
    check_ledger_under_stress(3, SIZE_MAX);
}

enum { PHASE_BLOCKS = 20000 };

typedef struct Phase {
    char *blocks[PHASE_BLOCKS];
    size_t size;
    size_t spared;
} Phase;

static void *fill_phase(void *argument) {
    Phase *phase = argument;
    for (size_t i = 0; i < PHASE_BLOCKS; i++) {
        CHECK((phase->blocks[i] = mm_malloc(phase->size)));
        memset(phase->blocks[i], 1, phase->size);
    }
    return NULL;
}

static void *thin_out(void *argument) {
    Phase *phase = argument;
    for (size_t i = 0; i < PHASE_BLOCKS; i++) {
        CHECK(!phase->blocks[i] || is_filled(phase->blocks[i], phase->size, 1));
        if (i % phase->spared != 1) {
            mm_free(phase->blocks[i]);
            phase->blocks[i] = NULL;
        }
    }
    return NULL;
}

static void run_step(void *(*step)(void *), Phase *phase, bool is_in_thread) {
    if (is_in_thread)
        in_thread(step, phase);
    else
        step(phase);
    check_accounts();
    /* Unless the program has another malloc, mallinfo2 describes the same heap. */
    void *probe = malloc(1);
    bool is_ours = mm_owns(probe);
    free(probe);
    if (is_ours) {
        struct mallinfo2 info = mallinfo2();
        CHECK(info.uordblks + info.hblkhd == current_stats().live_bytes);
    }
}

/* Each size finds the sparse slabs of those before it, and cuts them anew. */
SCENARIO(live_counts_agree_with_a_walk) {
    enum { PHASES = 8 };
    Phase *phases = scratch(PHASES * sizeof *phases);
    void *huge = mm_malloc(40 * MIB);
    for (size_t i = 0; i < PHASES; i++) {
        phases[i].size = 48 + 48 * i;
        phases[i].spared = i % 2 ? 50 : 211;
        run_step(fill_phase, &phases[i], i >= 6);
        run_step(thin_out, &phases[i], i == 4 || i == 7);
    }
    for (size_t i = 0; i < PHASES; i++) {
        phases[i].spared = 1;
        mm_trim();
        run_step(thin_out, &phases[i], i % 2);
    }
    mm_free(huge);
    mm_trim();
    CHECK_AT_MOST(check_accounts(), 64 * KIB);
}

enum { HANDED_ON = 2000 };

static void *free_one(void *block) {
    mm_free(block);
    return NULL;
}

static void *fill_and_have_one_freed(void *argument) {
    void **blocks = argument;
    for (size_t i = 0; i < HANDED_ON; i++)
        CHECK((blocks[i] = mm_malloc(200)));
    return in_thread(free_one, blocks[HANDED_ON / 2]);
}

static void *allocate_one(void *unused) {
    CHECK(mm_malloc(200));
    return unused;
}

SCENARIO(frees_before_and_after_a_threads_end_are_both_counted) {
    void **blocks = scratch(HANDED_ON * sizeof *blocks);
    in_thread(fill_and_have_one_freed, (void *)blocks);
    mm_free(blocks[HANDED_ON / 4]);
    in_thread(allocate_one, NULL);
    CHECK_HEAP();
    check_accounts();
}
