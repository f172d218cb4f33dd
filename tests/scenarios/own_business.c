/* What a program may do with its own pages, stacks, signals and threads. */
#include <malloc.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <ucontext.h>

#include "scenarios/scenario.h"

/* musl declares these, but does not have them. */
#pragma weak getcontext
#pragma weak makecontext
#pragma weak swapcontext

static void allocate_in_every_tier(void) {
    for (size_t size = 1; size < 100 * MIB; size *= 3) {
        char *blocks[] = {malloc(size), calloc(1, size), memalign(4096, size)};
        for (size_t i = 0; i < COUNT_OF(blocks); i++) {
            CHECK(blocks[i]);
            blocks[i][0] = 1;
            char *p = realloc(blocks[i], size + size / 4 + 1);
            CHECK(p && p[0] == 1);
            free(p);
        }
    }
    malloc_trim(0);
}

/* Grows a dense heap past the retention bound, and frees it. */
static void churn(void *unused) {
    (void)unused;
    static char *blocks[24000];
    Random random = random_seeded(2);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = filled(random_size(&random, 32, i % 16 ? 7 : 13), 1);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i * 7 % COUNT_OF(blocks)]);
    allocate_in_every_tier();
    CHECK(mallinfo2().uordblks <= current_stats().mapped_bytes);
    CHECK_HEAP();
}

typedef struct Guarded {
    char *block;
    size_t size;
    char *pages; /* all the whole ones in the block */
    size_t length;
} Guarded;

static Guarded guarded[240];

static Guarded whole_pages_of(char *block, size_t size) {
    size_t page = (size_t)getpagesize();
    size_t head = -(uintptr_t)block % page;
    CHECK(block);
    return (Guarded){block, size, block + head, (size - head) / page * page};
}

/* Of many sizes, between blocks that are freed. Half are left by a thread that has ended. */
static void *make_guarded_blocks(void *first) {
    size_t page = (size_t)getpagesize();
    Random random = random_seeded(3);
    void *neighbours[COUNT_OF(guarded) / 2];
    for (size_t i = (size_t)first; i < COUNT_OF(guarded); i += 2) {
        size_t size = i == 0 ? 33 * MIB : 2 * page + random_size(&random, 256, 11);
        neighbours[i / 2] = malloc(size);
        guarded[i] = whole_pages_of(i % 3 ? malloc(size) : valloc(size), size);
        memset(guarded[i].block, (int)i, size);
    }
    for (size_t i = 0; i < COUNT_OF(neighbours); i++)
        free(neighbours[i]);
    return NULL;
}

static void verify_and_free_guarded_blocks(void) {
    for (size_t i = 0; i < COUNT_OF(guarded); i++) {
        CHECK(is_filled(guarded[i].block, guarded[i].size, (int)i));
        free(guarded[i].block);
    }
}

static void protect_guarded_blocks(int protection) {
    for (size_t i = 0; i < COUNT_OF(guarded); i++) {
        CHECK(mprotect(guarded[i].pages, guarded[i].length, protection) == 0);
        CHECK(malloc_usable_size(guarded[i].block) >= guarded[i].size);
    }
}

SCENARIO(protected_pages_in_live_blocks_are_left_alone) {
    make_guarded_blocks((void *)0);
    in_thread(make_guarded_blocks, (void *)1);
    protect_guarded_blocks(PROT_NONE);
    churn(NULL);
    protect_guarded_blocks(PROT_READ | PROT_WRITE);
    verify_and_free_guarded_blocks();
}

SCENARIO(pages_kept_from_a_child_are_left_alone) {
    make_guarded_blocks((void *)0);
    in_thread(make_guarded_blocks, (void *)1);
    for (size_t i = 0; i < COUNT_OF(guarded); i++)
        CHECK(madvise(guarded[i].pages, guarded[i].length, MADV_DONTFORK) == 0);
    Outcome outcome = in_child(churn, NULL);
    if (outcome.status != 0)
        fail(__FILE__, __LINE__, outcome.errors);
    for (size_t i = 0; i < COUNT_OF(guarded); i++)
        CHECK(madvise(guarded[i].pages, guarded[i].length, MADV_DOFORK) == 0);
    verify_and_free_guarded_blocks();
}

static void check_first_mib(void *block) {
    CHECK(is_filled(block, MIB, 2));
}

SCENARIO(a_huge_block_may_be_freed_protected_locked_or_kept_from_children) {
    if (in_core_mode())
        skip("no block has a mapping of its own in core mode");
    for (int round = 0; round < 6; round++) {
        size_t size = round < 3 ? 32 * MIB : 70 * MIB + 5;
        Guarded huge = whole_pages_of(malloc(size), size);
        memset(huge.block, 1, MIB);
        if (round % 3 == 0)
            CHECK(mprotect(huge.pages, huge.length, PROT_NONE) == 0);
        else if (round % 3 == 1)
            CHECK(mlock(huge.pages, 64 * KIB) == 0);
        else
            CHECK(madvise(huge.pages, huge.length, MADV_DONTFORK) == 0);
        free(huge.block);
        char *next = calloc(1, size);
        CHECK(next && is_filled(next, MIB, 0));
        CHECK(in_child(check_first_mib, memset(next, 2, MIB)).status == 0);
        free(next);
    }
}

static void allocate_and_churn(void) {
    allocate_in_every_tier();
    churn(NULL);
}

/* With a guard page below. The dynamic linker needs more than this to bind a name, on a processor
 * with large registers, so the scenario starts with every name bound. */
static void *run_on_small_stack(void *unused) {
    if (!makecontext)
        skip("this libc has no coroutines");
    size_t page = (size_t)getpagesize();
    char *memory = scratch(page + 8 * KIB);
    ucontext_t caller;
    ucontext_t coroutine;
    CHECK(mprotect(memory, page, PROT_NONE) == 0 && getcontext(&coroutine) == 0);
    coroutine.uc_stack = (stack_t){.ss_sp = memory + page, .ss_size = 8 * KIB};
    coroutine.uc_link = &caller;
    makecontext(&coroutine, allocate_and_churn, 0);
    CHECK(swapcontext(&caller, &coroutine) == 0);
    return unused;
}

SCENARIO_WITH(an_8_kib_stack_is_enough, "LD_BIND_NOW=1") {
    run_on_small_stack(NULL);
    in_thread(run_on_small_stack, NULL);
}

/* In a new thread, the child's call is the first. */
static void *allocate_in_vfork_child(void *unused) {
    static char *volatile from_child;
    from_child = NULL;
    pid_t child = vfork();
    if (child == 0) {
        from_child = filled(200, 4); // NOLINT: not portable, but shells do it
        allocate_in_every_tier();
        _exit(0);
    }
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
    allocate_in_every_tier();
    /* The emulator turns vfork into fork. */
    CHECK(getenv("EMULATED") || (from_child && is_filled(from_child, 200, 4)));
    free(from_child);
    return unused;
}

SCENARIO(a_vfork_child_can_allocate) {
    allocate_in_vfork_child(NULL);
    for (int i = 0; i < 4; i++)
        in_thread(allocate_in_vfork_child, NULL);
}

static void *allocate_while_cancelled(void *has_finished) {
    int original = dup(STDERR_FILENO);
    FILE *file = tmpfile();
    CHECK(file && dup2(fileno(file), STDERR_FILENO) >= 0);
    CHECK(pthread_cancel(pthread_self()) == 0);
    allocate_and_churn();
    malloc_stats();
    bool has_printed = lseek(STDERR_FILENO, 0, SEEK_CUR) > 0 && malloc_info(0, stderr) == 0;
    CHECK(dup2(original, STDERR_FILENO) >= 0 && has_printed);
    *(bool *)has_finished = true;
    pthread_testcancel();
    return NULL;
}

SCENARIO(no_call_is_a_cancellation_point) {
    bool has_finished = false;
    /* A trim has to wait for the bins of this thread. */
    free(filled(100, 1));
    CHECK(in_thread(allocate_while_cancelled, &has_finished) == PTHREAD_CANCELED && has_finished);
}

static pthread_t main_thread;
static char *from_main[2000];

static void *allocate_in_thread(void *unused) {
    allocate_in_every_tier();
    return unused;
}

static void *outlive_main(void *unused) {
    CHECK(pthread_join(main_thread, NULL) == 0);
    in_thread(allocate_in_thread, unused);
    for (size_t i = 0; i < COUNT_OF(from_main); i++) {
        CHECK(is_filled(from_main[i], 1 + i * 5, (int)i));
        if (i % 2)
            free(from_main[i]);
    }
    churn(NULL);
    for (size_t i = 0; i < COUNT_OF(from_main); i += 2)
        CHECK(is_filled(from_main[i], 1 + i * 5, (int)i));
    exit(0);
}

SCENARIO(the_heap_outlives_the_main_thread) {
    if (getpagesize() > 4096)
        skip_if_emulated("with large pages, the emulator never reports the main thread's end");
    for (size_t i = 0; i < COUNT_OF(from_main); i++)
        from_main[i] = filled(1 + i * 5, (int)i);
    main_thread = pthread_self();
    start_thread(outlive_main, NULL);
    pthread_exit(NULL);
}

/* tests/tools/test_loading.py runs the rest with each option. */

static volatile sig_atomic_t is_in_a_call;

static void exit_if_in_a_call(int number) {
    (void)number;
    if (is_in_a_call)
        exit(0); // NOLINT: not safe in a handler, but common
}

static char *kept_for_exit;

static void resize_and_trim(void) {
    char *larger = realloc(kept_for_exit, 2 * MIB);
    malloc_trim(0);
    _exit(larger && larger[MIB - 1] == 7 ? 0 : 1);
}

static void allocate_until_interrupted(void *round) {
    static void *blocks[256];
    /* Only then are the locks real in a program with one thread. */
    if (getenv("MM_BACKGROUND")) {
        kept_for_exit = filled(MIB, 7);
        CHECK(atexit(resize_and_trim) == 0);
    }
    Random random = random_seeded((size_t)round);
    CHECK(signal(SIGUSR2, exit_if_in_a_call) != SIG_ERR);
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR2};
    struct timespec delay = {.tv_nsec = (long)random_size(&random, 50000, 6)};
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &(struct itimerspec){delay, delay}, NULL) == 0);
    alarm(20);
    for (;;) {
        size_t i = random_below(&random, COUNT_OF(blocks));
        size_t size = random_size(&random, 8, 15);
        is_in_a_call = true;
        free(blocks[i]);
        blocks[i] = malloc(size);
        is_in_a_call = false;
    }
}

UNLISTED_SCENARIO(a_signal_handler_exits_from_inside_malloc) {
    for (size_t round = 0; round < 40; round++) {
        Outcome outcome = in_child(allocate_until_interrupted, (void *)round);
        if (outcome.status != 0)
            fail(__FILE__, __LINE__, strsignal(WTERMSIG(outcome.status)));
    }
}

/* This kind of unshare needs no privilege, and fails with EINVAL if there is a second thread. */
UNLISTED_SCENARIO(there_is_no_hidden_thread) {
    allocate_in_every_tier();
    if (getenv("MM_SIGNAL"))
        CHECK(raise(SIGUSR1) == 0);
    allocate_in_every_tier();
    CHECK(unshare(CLONE_THREAD) == 0 || errno != EINVAL);
    CHECK(proc_bytes("/proc/self/status", "Threads:") / KIB == 1);
}

/* Neither the trial of a size, nor the padding for an alignment. */
SCENARIO(locking_future_memory_fills_only_what_is_used) {
    skip_if_emulated("the peak is the emulator's");
    if (geteuid() != 0 || mlockall(MCL_CURRENT | MCL_FUTURE) != 0)
        skip("this much memory cannot be locked");
    size_t before = peak_resident_bytes();
    void *aligned = aligned_alloc(GIB, 4 * KIB);
    if (!aligned)
        skip("this much memory cannot be locked");
    CHECK(in_core_mode() || peak_resident_bytes() < before + 16 * MIB);
    for (size_t i = 0; i < 270 && !in_core_mode(); i++)
        CHECK(launder(malloc(4 * MIB)));
    CHECK_AT_MOST(peak_resident_bytes(), before + (in_core_mode() ? 1300 : 1150) * MIB);
    free(aligned);
}

SCENARIO(realloc_to_zero_does_what_libc_does) {
    void *p = realloc(malloc(10), launder_size(0));
#ifdef __GLIBC__
    CHECK(!p);
#else
    CHECK(p);
#endif
    free(p);
}
