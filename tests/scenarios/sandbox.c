/* Programs that put a seccomp filter on themselves after start-up. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "scenarios/scenario.h"

#define LOAD_WORD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define ANSWER(action) BPF_STMT(BPF_RET | BPF_K, action)
#define UNLESS(test, value, skipped) BPF_JUMP(BPF_JMP | (test) | BPF_K, value, 0, skipped)

/* Filters add up, and the strictest answer wins. Threads that start later inherit them. */
static void install(struct sock_filter *code, size_t length) {
    skip_if_emulated("the emulator has no seccomp");
    struct sock_fprog program = {(unsigned short)length, code};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0)
        skip("the kernel has no seccomp filters");
}

/* With an error of 0, the call reports success and does nothing. */
static void refuse(unsigned call, unsigned error) {
    struct sock_filter code[] = {LOAD_WORD(nr), UNLESS(BPF_JEQ, call, 1),
                                 ANSWER(SECCOMP_RET_ERRNO | error), ANSWER(SECCOMP_RET_ALLOW)};
    install(code, COUNT_OF(code));
}

void refuse_threads(void) {
    refuse(SYS_clone3, EAGAIN);
    refuse(SYS_clone, EAGAIN);
}

static void name_the_call_and_end(int number, siginfo_t *info, void *context) {
    (void)number;
    (void)context;
    char line[64];
    int length = snprintf(line, sizeof line, "forbidden system call %d\n", info->si_syscall);
    _exit(write(STDERR_FILENO, line, (size_t)length) == length ? 1 : 2);
}

/* Each list begins with the one before it. */
enum { TO_WRITE = 2, TO_ALLOCATE = 9, TO_START_THREADS = 15, TO_REACH_SLEEPERS = 16 };

static void allow_only(size_t count) {
    static const unsigned calls[TO_REACH_SLEEPERS] = {
        SYS_write,     SYS_exit_group, SYS_brk,     SYS_mmap,           SYS_munmap,
        SYS_mremap,    SYS_mprotect,   SYS_madvise, SYS_futex,          SYS_clone,
        SYS_clone3,    SYS_exit,       SYS_rseq,    SYS_rt_sigprocmask, SYS_set_robust_list,
        SYS_membarrier};
    struct sock_filter code[2 * COUNT_OF(calls) + 2] = {LOAD_WORD(nr)};
    size_t length = 1;
    for (size_t i = 0; i < count; i++) {
        code[length++] = (struct sock_filter)UNLESS(BPF_JEQ, calls[i], 1);
        code[length++] = (struct sock_filter)ANSWER(SECCOMP_RET_ALLOW);
    }
    code[length++] = (struct sock_filter)ANSWER(SECCOMP_RET_TRAP);
    struct sigaction action = {.sa_sigaction = name_the_call_and_end, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSYS, &action, NULL) == 0);
    install(code, length);
}

/* Fills about `bytes` with blocks that calloc must have zeroed, and frees them in two passes. */
static void spike(size_t bytes, size_t smallest, unsigned doublings) {
    size_t most = bytes / smallest + 1;
    char **blocks = malloc(most * sizeof *blocks);
    CHECK(blocks);
    Random random = random_seeded(bytes);
    size_t count = 0;
    for (size_t sum = 0, size; sum < bytes; sum += size) {
        size = random_size(&random, smallest, doublings);
        char *p = calloc(1, size);
        CHECK(p && is_filled(p, size, 0));
        blocks[count++] = memset(p, 0x5a, size);
    }
    for (size_t first = 0; first < 2; first++)
        for (size_t i = first; i < count; i += 2)
            free(blocks[i]);
    free(blocks);
}

static void use_every_tier(void) {
    spike(80 * MIB, 64, 6);
    spike(30 * MIB, 4 * KIB, 10);
    char *growing = filled(10, 7);
    for (size_t size = 10; size < 400 * MIB; size *= 3) {
        CHECK((growing = realloc(growing, size)) && is_filled(growing, 10, 7));
        void *aligned = memalign(size < 8 * MIB ? size : 64, size);
        CHECK(aligned && malloc_usable_size(aligned) >= size);
        free(aligned);
    }
    free(growing);
    CHECK(!malloc(launder_size(SIZE_MAX / 8)) && mallinfo2().hblks == 0);
    malloc_trim(0);
    spike(8 * MIB, 16, 14);
}

enum { SLEEPERS = 12 };

static pthread_barrier_t meeting;

static void *allocate_and_sleep(void *unused) {
    (void)unused;
    for (int round = 0; round < 2; round++) {
        spike(3 * MIB, 16, 12);
        pthread_barrier_wait(&meeting);
        pthread_barrier_wait(&meeting);
    }
    return filled(100, 1);
}

/* Leaves the heap empty and trimmed. */
static void use_every_tier_beside_sleepers(void) {
    pthread_t threads[SLEEPERS];
    CHECK(pthread_barrier_init(&meeting, NULL, SLEEPERS + 1) == 0);
    for (size_t i = 0; i < SLEEPERS; i++)
        threads[i] = start_thread(allocate_and_sleep, NULL);
    pthread_barrier_wait(&meeting);
    use_every_tier();
    pthread_barrier_wait(&meeting);
    pthread_barrier_wait(&meeting);
    malloc_trim(0);
    pthread_barrier_wait(&meeting);
    for (size_t i = 0; i < SLEEPERS; i++) {
        void *left;
        CHECK(pthread_join(threads[i], &left) == 0 && is_filled(left, 100, 1));
        free(left);
    }
    malloc_trim(0);
}

static void *do_nothing(void *unused) {
    return unused;
}

/* glibc sets up its signals when it starts the first thread. */
static void allow_threads_and(size_t count) {
    in_thread(do_nothing, NULL);
    allow_only(count);
}

SCENARIO(a_sandbox_for_glibcs_allocator_is_enough) {
    allow_only(TO_ALLOCATE);
    use_every_tier();
}

SCENARIO(a_sandbox_with_threads_needs_only_membarrier_more) {
    allow_threads_and(TO_REACH_SLEEPERS);
    use_every_tier_beside_sleepers();
}

SCENARIO_WITH(a_sandbox_may_kill_for_membarrier_when_it_is_off, "MM_MEMBARRIER=off") {
    allow_threads_and(TO_START_THREADS);
    use_every_tier_beside_sleepers();
}

SCENARIO(a_sandbox_may_refuse_membarrier) {
    refuse(SYS_membarrier, EPERM);
    use_every_tier_beside_sleepers();
    CHECK_AT_MOST(current_stats().retained_bytes, MIB);
}

SCENARIO(a_sandbox_may_refuse_noreserve_and_all_advice_but_dontneed) {
    struct sock_filter mappings[] = {LOAD_WORD(nr),
                                     UNLESS(BPF_JEQ, SYS_mmap, 3),
                                     LOAD_WORD(args[3]),
                                     UNLESS(BPF_JSET, MAP_NORESERVE, 1),
                                     ANSWER(SECCOMP_RET_ERRNO | EPERM),
                                     ANSWER(SECCOMP_RET_ALLOW)};
    struct sock_filter advice[] = {LOAD_WORD(nr),
                                   UNLESS(BPF_JEQ, SYS_madvise, 2),
                                   LOAD_WORD(args[2]),
                                   UNLESS(BPF_JEQ, MADV_DONTNEED, 1),
                                   ANSWER(SECCOMP_RET_ALLOW),
                                   ANSWER(SECCOMP_RET_ERRNO | EINVAL)};
    install(mappings, COUNT_OF(mappings));
    install(advice, COUNT_OF(advice));
    size_t before = resident_bytes();
    use_every_tier_beside_sleepers();
    CHECK_AT_MOST(resident_bytes(), before + 16 * MIB);
}

/* A copy would make the untouched pages resident. */
SCENARIO(a_mapped_block_grows_without_a_copy_when_sysinfo_is_refused) {
    refuse(SYS_sysinfo, EPERM);
    size_t before = peak_resident_bytes();
    char *p = malloc(40 * MIB);
    CHECK(p);
    p[0] = p[40 * MIB - 1] = 3;
    for (size_t size = 60 * MIB; size < 600 * MIB; size += size / 2)
        CHECK((p = realloc(p, size)) && p[0] == 3 && p[40 * MIB - 1] == 3);
    CHECK_AT_MOST(peak_resident_bytes(), before + 16 * MIB);
    free(p);
}

SCENARIO(calloc_is_clean_when_madvise_is_ignored) {
    /* The emulator ignores most advice by itself. */
    if (!getenv("EMULATED"))
        refuse(SYS_madvise, 0);
    for (size_t size = 16; size <= 16 * MIB; size *= 16) {
        for (int round = 0; round < 3; round++) {
            spike(size < KIB ? 4 * MIB : 20 * MIB, size, 2);
            /* It keeps the free pages from being the end of the heap, which can be unmapped. */
            filled(size, 1);
            if (round == 1)
                malloc_trim(0);
        }
    }
}

/* tests/tools/test_loading.py runs these two, and reads their reports. */
UNLISTED_SCENARIO(exit_with_nothing_but_write) {
    spike(4 * MIB, 16, 14);
    allow_only(TO_WRITE);
    exit(0);
}

UNLISTED_SCENARIO(exit_with_file_calls_refused) {
    static const unsigned calls[] = {SYS_openat,    SYS_newfstatat, SYS_fstat,     SYS_statx,
                                     SYS_faccessat, SYS_readlinkat, SYS_renameat2, SYS_unlinkat,
                                     SYS_fcntl,     SYS_getcwd,     SYS_read,      SYS_mincore};
    for (size_t i = 0; i < COUNT_OF(calls); i++)
        refuse(calls[i], EACCES);
    spike(4 * MIB, 256, 10);
    filled(3 * MIB, 1);
}
