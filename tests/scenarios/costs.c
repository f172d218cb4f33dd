/* What calls cost in situations that could make them dear. These count, rather than time. */
#include <fcntl.h>
#include <limits.h>
#include <semaphore.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "scenarios/scenario.h"

static sem_t go;
static sem_t done;

static void init_semaphores(void) {
    CHECK(sem_init(&go, 0, 0) == 0 && sem_init(&done, 0, 0) == 0);
}

static void read_shortly(size_t size, int times) {
    for (int i = 0; i < times; i++) {
        size_t length = 100 + (size_t)i % 7 * 900;
        char *buffer = malloc(size);
        CHECK(buffer);
        buffer = realloc(memset(buffer, i, length), length);
        CHECK(buffer && is_filled(buffer, length, i));
        free(buffer);
    }
}

SCENARIO(a_buffer_shrunk_after_a_short_read_leaves_the_kernel_alone) {
    for (size_t size = 32 * KIB; size <= (in_core_mode() ? 2 : 16) * MIB; size *= 2) {
        /* Beyond a few MiB, only a cache keeps it, which takes thousands of calls. */
        read_shortly(size, size > 2 * MIB ? 10000 : 200);
        size_t calls = current_stats().system_calls;
        size_t faults = page_faults();
        read_shortly(size, 2000);
        CHECK_AT_MOST(page_faults() - faults, 20);
        CHECK_AT_MOST(current_stats().system_calls - calls, 20);
    }
}

/* Aligned requests */

enum { ALIGNMENT = 1024, WANTED = 2000 };

typedef struct Choice {
    unsigned rule;
    size_t alignment;
    size_t size;
    char *start;
    size_t hole_size;
} Choice;

/* A gap before the block has to be large enough to be a block itself. */
static int consider_hole(const mm_block *block, void *context) {
    Choice *choice = context;
    size_t gap = -(uintptr_t)block->address & (choice->alignment - 1);
    gap += gap == 16 ? choice->alignment : 0;
    bool is_better =
        !choice->start || (choice->rule == MM_BEST_FIT && block->size < choice->hole_size);
    if (!block->used && gap + choice->size <= block->size && is_better) {
        choice->start = (char *)block->address + gap;
        choice->hole_size = block->size;
    }
    return 0;
}

static void check_aligned_placement(unsigned rule) {
    enum { HOLES = 1500 };
    mm_heap *heap = mm_heap_create(rule);
    char **blocks = scratch(HOLES * sizeof *blocks);
    Random random = random_seeded(rule);
    for (size_t i = 0; i < HOLES; i++) {
        blocks[i] = mm_heap_malloc(heap, random_between(&random, 200, 600));
        CHECK(blocks[i] && mm_heap_malloc(heap, 16));
    }
    for (size_t i = 0; i < HOLES; i++) {
        mm_heap_free(heap, blocks[i]);
        blocks[i] = NULL;
    }
    size_t compared = 0;
    for (int step = 0; step < 1000; step++) {
        char **block = &blocks[random_below(&random, 200)];
        if (*block)
            mm_heap_free(heap, *block);
        Choice choice = {.rule = rule,
                         .alignment = (size_t)256 << random_below(&random, 6),
                         .size = 16 * random_between(&random, 8, 30)};
        CHECK(mm_heap_walk(heap, consider_hole, &choice) == 0);
        *block = mm_heap_aligned_alloc(heap, choice.alignment, choice.size);
        CHECK(*block && (!choice.start || *block == choice.start));
        compared += choice.start != NULL;
    }
    CHECK(compared > 900 && mm_heap_check(heap) == 0);
    mm_heap_destroy(heap);
}

SCENARIO(aligned_requests_are_placed_exactly_among_misfit_holes) {
    check_aligned_placement(MM_FIRST_FIT);
    check_aligned_placement(MM_BEST_FIT);
}

static uintptr_t page_size;
static volatile size_t pages_opened;

static void open_page(int signal, siginfo_t *info, void *context) {
    (void)signal;
    (void)context;
    void *page = (void *)((uintptr_t)info->si_addr & -page_size);
    CHECK(mprotect(page, page_size, PROT_READ | PROT_WRITE) == 0);
    pages_opened++;
}

/* Misfits are large enough for the request, but not once it is aligned. Roomy holes serve it. */
static void check_pages_visited(mm_heap *heap, size_t misfits, size_t roomy) {
    size_t count = misfits + roomy;
    char **blocks = scratch(count * sizeof *blocks);
    char *first = mm_heap_aligned_alloc(heap, ALIGNMENT, ALIGNMENT / 2 - 16);
    /* A hole and the block after it take 4 KiB, so all start in the middle of an alignment. */
    for (size_t i = 0; i < count; i++) {
        size_t size = i < misfits ? WANTED + 48 : WANTED + ALIGNMENT - 16;
        blocks[i] = mm_heap_malloc(heap, size);
        CHECK(blocks[i] && mm_heap_malloc(heap, 4 * KIB - size - 32));
    }
    CHECK(first && blocks[count - 1] == blocks[0] + (count - 1) * 4 * KIB);
    for (size_t i = 0; i < count; i++)
        mm_heap_free(heap, blocks[i]);
    /* The first such request may build an index. */
    CHECK(mm_heap_aligned_alloc(heap, ALIGNMENT, WANTED) > (void *)blocks[misfits - 1]);
    page_size = (uintptr_t)getpagesize();
    char *start = (char *)(((uintptr_t)blocks[0] + page_size) & -page_size);
    size_t size = (size_t)(blocks[count - 1] - start) & -page_size;
    struct sigaction action = {.sa_sigaction = open_page, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSEGV, &action, NULL) == 0 && mprotect(start, size, PROT_NONE) == 0);
    pages_opened = 0;
    CHECK(mm_heap_aligned_alloc(heap, ALIGNMENT, WANTED) > (void *)blocks[misfits - 1]);
    CHECK(mprotect(start, size, PROT_READ | PROT_WRITE) == 0);
    CHECK_AT_MOST(pages_opened, 200);
}

SCENARIO(aligned_requests_visit_few_of_many_misfit_holes) {
    check_pages_visited(mm_heap_create(MM_FIRST_FIT), 4000, 4000);
    check_pages_visited(mm_heap_create(MM_BEST_FIT), 8000, 4);
}

SCENARIO(aligned_best_fit_visits_few_holes_when_many_serve_too) {
    check_pages_visited(mm_heap_create(MM_BEST_FIT), 4000, 4000);
}

/* Threads */

static void burst(size_t size, size_t count, int rounds) {
    char *blocks[64];
    for (int round = 0; round < rounds; round++) {
        for (size_t i = 0; i < count; i++)
            CHECK((blocks[i] = malloc(size)));
        for (size_t i = 0; i < count; i++)
            free(blocks[i]);
    }
}

static void *use_bins_and_sleep(void *unused) {
    for (size_t size = 16; size <= 256 * KIB; size += size / 2)
        burst(size, 32, 6);
    sem_post(&done);
    pause();
    return unused;
}

/* A burst that the bins serve comes out of them as a whole, and makes no system call. */
static void *check_bins_serve_a_burst(void *argument) {
    size_t size = (uintptr_t)argument;
    char *blocks[8];
    burst(size, COUNT_OF(blocks), 12000); /* a large size takes long to earn its bin */
    size_t calls = current_stats().system_calls;
    size_t binned = mallinfo2().fsmblks;
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = filled(size, 1);
    CHECK(mallinfo2().fsmblks + COUNT_OF(blocks) * malloc_usable_size(blocks[0]) == binned);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
    burst(size, COUNT_OF(blocks), 500);
    CHECK_AT_MOST(current_stats().system_calls - calls, 0);
    return NULL;
}

SCENARIO(a_new_thread_gets_its_bins_beside_sleepers) {
    if (in_core_mode())
        skip("there are no bins");
    skip_if_emulated("it needs membarrier");
    init_semaphores();
    for (int round = 0; round < 4; round++) {
        for (size_t size = 16; size <= MIB; size *= 4)
            in_thread(check_bins_serve_a_burst, (void *)size);
        for (int i = 0; i < 12; i++) {
            start_thread(use_bins_and_sleep, NULL);
            sem_wait(&done);
        }
    }
}

static void grow_heap(size_t bytes) {
    for (size_t i = 0; i < bytes / 100; i++)
        CHECK(malloc(100));
}

SCENARIO(a_small_job_after_a_trim_faults_in_little) {
    enum { JOBS = 100 };
    CHECK(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0 || errno == EINVAL);
    grow_heap(9 * MIB);
    burst(1000, 64, 50);
    size_t faults = page_faults();
    for (int job = 0; job < JOBS; job++) {
        malloc_trim(0);
        burst(1000, 16, 1);
    }
    CHECK_AT_MOST((page_faults() - faults) / JOBS, 16);
}

/* The holes of a sparse heap take up the bound, so that it is enforced again and again. */
SCENARIO_WITH(steady_work_at_the_bound_keeps_its_pages, "MM_RETAIN=8M") {
    if (in_core_mode())
        skip("there are no bins");
    enum { BLOCKS = 200000, KEPT = BLOCKS / 5, ROUNDS = 300, STEPS = 200 };
    char **blocks = scratch(BLOCKS * sizeof *blocks);
    Random random = random_seeded(1);
    for (size_t i = 0; i < BLOCKS; i++)
        blocks[i] = filled(random_between(&random, 16, 512), 1);
    for (size_t i = 0; i < BLOCKS; i++) {
        if (i % 5 == 0)
            blocks[i / 5] = blocks[i];
        else
            free(blocks[i]);
    }
    size_t faults = page_faults();
    for (int round = 0; round < ROUNDS; round++) {
        for (int step = 0; step < STEPS; step++) {
            char **block = &blocks[random_below(&random, KEPT)];
            free(*block);
            *block = filled(random_between(&random, 16, 512), 1);
        }
        free(filled(random_between(&random, MIB / 2, MIB / 2 * 3), 1));
    }
    /* The large block alone has 256 pages. */
    CHECK_AT_MOST((page_faults() - faults) / ROUNDS, 100);
}

SCENARIO(the_size_of_a_block_follows_it_through_resizes_in_place) {
    char *p = filled(400 * KIB, 7);
    const size_t sizes[] = {200 * KIB, 500 * KIB, 70 * KIB, 300 * KIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        CHECK(realloc(launder(p), sizes[i]) == p && malloc_usable_size(p) >= sizes[i]);
        CHECK_AT_MOST(malloc_usable_size(p), sizes[i] + 32);
    }
    free(launder(p));
    CHECK(!mm_owns(p));
}

static size_t bytes_that_mallinfo2_looks_at(void) {
    mallinfo2();
    /* The first request clears the pages' accessed bits, and the second flushes the TLB. */
    int fd = open("/proc/self/clear_refs", O_WRONLY);
    if (fd < 0 || write(fd, "2", 1) != 1 || write(fd, "4", 1) != 1)
        skip("the kernel does not say which pages were used");
    close(fd);
    size_t before = proc_bytes("/proc/self/smaps_rollup", "Referenced:");
    mallinfo2();
    size_t after = proc_bytes("/proc/self/smaps_rollup", "Referenced:");
    return after > before ? after - before : 0;
}

SCENARIO(polling_mallinfo2_does_not_visit_the_blocks) {
    skip_if_emulated("only the kernel knows which pages were used");
    enum { COUNT = 300000 };
    CHECK(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);
    char **blocks = scratch(COUNT * sizeof *blocks);
    size_t when_empty = bytes_that_mallinfo2_looks_at();
    for (size_t i = 0; i < COUNT; i++)
        CHECK((blocks[i] = malloc(i % 100 ? 16 + i % 32 * 16 : 70 * KIB)));
    for (size_t i = 0; i < COUNT; i += 3)
        free(blocks[i]);
    CHECK_AT_MOST(bytes_that_mallinfo2_looks_at(), when_empty + 32 * (size_t)getpagesize());
}

static void *allocate_and_stay(void *block) {
    *(char **)block = filled(100 * KIB, 1);
    sem_post(&done);
    pause();
    return NULL;
}

/* Blocks of one arena would be neighbours. */
static void exit_with_arena_count(void *is_pinned) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    CHECK(!is_pinned || sched_setaffinity(0, sizeof one, &one) == 0);
    char *blocks[12];
    int arenas = 0;
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        start_thread(allocate_and_stay, &blocks[i]);
        sem_wait(&done);
        bool is_apart = true;
        for (size_t other = 0; other < i; other++)
            is_apart &= (size_t)labs(blocks[i] - blocks[other]) > 120 * KIB;
        arenas += is_apart;
    }
    _exit(arenas);
}

SCENARIO(pinned_threads_get_as_many_arenas) {
    if (in_core_mode())
        skip("there is one arena");
    skip_if_emulated("the emulator places the mappings");
    init_semaphores();
    int unpinned = WEXITSTATUS(in_child(exit_with_arena_count, NULL).status);
    CHECK(unpinned >= 8 && WEXITSTATUS(in_child(exit_with_arena_count, "").status) == unpinned);
}

static void *allocate_when_told(void *unused) {
    sem_wait(&go);
    burst(1000, 64, 2);
    sem_post(&done);
    pause();
    return unused;
}

static void allocate_in_child(void *unused) {
    (void)unused;
    burst(100, 64, 1);
}

static size_t faults_of_a_fork(void) {
    size_t before = page_faults_of(RUSAGE_THREAD) + page_faults_of(RUSAGE_CHILDREN);
    CHECK(in_child(allocate_in_child, NULL).status == 0);
    return page_faults_of(RUSAGE_THREAD) + page_faults_of(RUSAGE_CHILDREN) - before;
}

/* glibc has faults of its own for each thread, so both forks have as many threads. */
SCENARIO(the_page_faults_of_fork_do_not_grow_with_the_threads) {
    skip_if_emulated("the page faults are the emulator's");
    enum { THREADS = 1000 };
    init_semaphores();
    for (int i = 0; i < THREADS; i++)
        start_thread(allocate_when_told, NULL);
    size_t unknown_to_libmm = faults_of_a_fork();
    for (int i = 0; i < THREADS; i++) {
        sem_post(&go);
        sem_wait(&done);
    }
    CHECK_AT_MOST(faults_of_a_fork(), unknown_to_libmm + 50);
}

static pthread_key_t working_key;

/* Blocks that wait in a cache show that the thread has the fast path. */
static void work_in_destructor(void *round) {
    size_t cached = mallinfo2().fsmblks;
    burst(48, 64, 100);
    CHECK(mallinfo2().fsmblks > cached);
    if ((uintptr_t)round < PTHREAD_DESTRUCTOR_ITERATIONS)
        pthread_setspecific(working_key, (char *)round + 1);
}

static void *leave_work_to_destructor(void *unused) {
    free(launder(malloc(1)));
    pthread_setspecific(working_key, (void *)1);
    return unused;
}

SCENARIO_WITH(a_keys_destructor_has_the_fast_path, "MM_MODE=fast") {
    CHECK(pthread_key_create(&working_key, work_in_destructor) == 0);
    in_thread(leave_work_to_destructor, NULL);
}
