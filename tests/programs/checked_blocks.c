/* Uses the heap correctly, but for the cases that say otherwise. */
#include <fcntl.h>
#include <link.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <setjmp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "checked.h"

static char *volatile block;
static sem_t ready;

static bool is_filled(const char *p, size_t size, char byte) {
    return size == 0 || (*p == byte && memcmp(p, p + 1, size - 1) == 0);
}

/* The bug that a case ends with. */
static NOINLINE void overrun(void) {
    block = malloc(48);
    block[48] = 1;
    free(block);
}

CASE(shapes) {
    static const size_t sizes[] = {0, 1, 15, 16, 17, 4095, 4096, 4097, 70000, 3 * MIB + 1};
    for (const size_t *size = sizes; size < sizes + COUNT_OF(sizes); size++) {
        for (size_t alignment = 8; alignment <= 2 * MIB; alignment *= 8) {
            char *p = memalign(alignment, *size);
            CHECK(p && (uintptr_t)p % alignment == 0);
            CHECK(malloc_usable_size(p) == *size || has_word("roomy"));
            memset(p, 'a', *size);
            p = realloc(p, 2 * *size + 2);
            CHECK(p && is_filled(p, *size, 'a'));
            p = realloc(p, *size / 2 + 1);
            CHECK(p && is_filled(p, *size / 2, 'a'));
            free(p);
        }
    }
}

/* Enough for memory to come back from the quarantine, which a refused request also empties. */
CASE(zeroes) {
    for (size_t i = 0; i < 600; i++) {
        size_t size = (size_t)3 << i % 19;
        char *p = calloc(1, size);
        CHECK(p && is_filled(p, size, 0));
        free(memset(p, 'a', size));
        CHECK(i % 100 != 0 || !malloc(PTRDIFF_MAX));
    }
}

CASE(growth) {
    char *p = NULL;
    size_t size = 0;
    for (; size < 8 * MIB; size += 100) {
        p = realloc(p, size + 100);
        CHECK(p);
        memset(p + size, 'a', 100);
    }
    CHECK(is_filled(p, size, 'a'));
    free(p);
}

CASE(refusals) {
    static volatile size_t sizes[] = {SIZE_MAX,    SIZE_MAX - 40, SIZE_MAX - 4096,
                                      PTRDIFF_MAX, SIZE_MAX / 8,  (size_t)1 << 50};
    block = strdup("kept");
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        CHECK((errno = 0, !malloc(sizes[i]) && errno == ENOMEM));
        CHECK((errno = 0, !calloc(sizes[i], 2) && errno == ENOMEM));
        CHECK((errno = 0, !memalign(4096, sizes[i]) && errno == ENOMEM));
        CHECK((errno = 0, !realloc(block, sizes[i]) && errno == ENOMEM));
    }
    CHECK(!memalign(sizes[0] / 4 + 1, 1) && strcmp(block, "kept") == 0);
}

/* The checks must leave a small program the address space for a large block and a mapping. */
CASE(little_address_space) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){400 * MIB, 400 * MIB}) == 0);
    for (int i = 0; i < 60000; i++) {
        CHECK((block = malloc(40)));
        free(block);
    }
    CHECK((block = malloc(100 * MIB)));
    map(100 * MIB);
}

/* Ends with an overrun, and keeps all the blocks. */
CASE(many) {
    static char *volatile blocks[300000];
    for (size_t i = 0; i < strtoul(words[0], NULL, 10); i++)
        CHECK((blocks[i] = malloc(24)));
    overrun();
}

/* A launcher, for a kernel from before MADV_GUARD_INSTALL. */
CASE(without_markers) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 102, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EINVAL),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT_OF(code), code}) ==
          0);
    CHECK(execvp(words[0], words) == 0);
}

CASE(recurring_overrun) {
    for (int i = 0; i < 100000; i++) {
        block = malloc(48);
        (void)*(volatile char *)(block + 48);
        free(block);
    }
}

static void *churn(void *unused) {
    for (sem_post(&ready);;)
        free(realloc(malloc(40), 400));
    return unused;
}

CASE(forks) {
    for (int i = 0; i < 2; i++) {
        start(churn, NULL);
        await(&ready);
    }
    for (int i = 0; i < 8; i++) {
        pid_t child = fork();
        if (child == 0) {
            free(malloc(40));
            exit(0);
        }
        await_success(child);
    }
}

static void *allocate_when_told(void *unused) {
    await(&ready);
    free(malloc(1));
    return unused;
}

static int allocate_after_other(struct dl_phdr_info *info, size_t size, void *unused) {
    (void)info;
    (void)unused;
    sem_post(&ready);
    usleep(100000);
    free(malloc(size));
    return 1;
}

/* dlclose, too, frees under this lock. */
CASE(under_loader_lock) {
    free(malloc(1));
    pthread_t thread = start(allocate_when_told, NULL);
    dl_iterate_phdr(allocate_after_other, NULL);
    CHECK(pthread_join(thread, NULL) == 0);
}

/* Ends with an overrun. Nothing may be written into its files. */
static void *read_for_ever(void *stream) {
    flockfile(stream);
    sem_post(&ready);
    CHECK(fgets((char[8]){0}, 8, stream));
    return NULL;
}

/* The overrun is found only at exit, when a thread holds the lock of a stream. */
CASE(exit_beside_reader) {
    static char *volatile kept;
    int ends[2];
    CHECK(pipe(ends) == 0);
    start(read_for_ever, fdopen(ends[0], "r"));
    await(&ready);
    kept = malloc(48);
    kept[48] = 0;
    printf("buffered\n");
}

static void *sleep_for_ever(void *unused) {
    pause();
    return unused;
}

CASE(thread_before_first_call) {
    start(sleep_for_ever, NULL);
    CHECK(close(STDIN_FILENO) == 0);
    free(malloc(1));
    CHECK(dup(STDERR_FILENO) == STDIN_FILENO);
}

CASE(own_descriptors) {
    free(malloc(1));
    closefrom(0);
    for (int i = 0; i < 256; i++)
        CHECK(open("own", O_RDWR | O_CREAT | O_APPEND, 0600) == i);
    CHECK(pthread_join((sem_post(&ready), start(allocate_when_told, NULL)), NULL) == 0);
    overrun();
}

static sigjmp_buf recovery;
static char *foreign;

static void recover(int number) {
    siglongjmp(recovery, number);
}

static void recover_informed(int number, siginfo_t *info, void *context) {
    stack_t stack;
    CHECK(context && info->si_addr == foreign && sigaltstack(NULL, &stack) == 0);
    CHECK((stack.ss_flags == SS_ONSTACK) == has_word("altstack"));
    recover(number);
}

static void install_handler(void) {
    struct sigaction action = {.sa_sigaction = recover_informed, .sa_flags = SA_SIGINFO};
    if (has_word("altstack")) {
        /* As small as the SIGSTKSZ of older headers, where the processor's state fits in that. */
        size_t size = sysconf(_SC_MINSIGSTKSZ) < 4096 ? 8192 : (size_t)sysconf(_SC_SIGSTKSZ);
        char *guard = map(PAGE + size);
        CHECK(mprotect(guard, PAGE, PROT_NONE) == 0);
        CHECK(sigaltstack(&(stack_t){.ss_sp = guard + PAGE, .ss_size = size}, NULL) == 0);
        action.sa_flags |= SA_ONSTACK;
    }
    struct sigaction old;
    if (has_word("signal"))
        CHECK(signal(SIGSEGV, recover) == SIG_DFL);
    else
        CHECK(sigaction(SIGSEGV, &action, &old) == 0 && old.sa_handler == SIG_DFL);
}

static void before_constructors(int count, char **arguments) {
    words = arguments + count - 1;
    if (has_word("early"))
        install_handler();
}

__attribute__((used, section(".preinit_array"))) static void (*const early)(int, char **) =
    before_constructors;

/* As CPython's subprocess does. */
static NOINLINE void reset_handler_in_child(void) {
    // NOLINTBEGIN(clang-analyzer-unix.Vfork)
    pid_t child = vfork();
    if (child == 0)
        _exit(signal(SIGSEGV, SIG_DFL) == SIG_ERR);
    // NOLINTEND(clang-analyzer-unix.Vfork)
    await_success(child);
}

/* Ends with an overrun. */
CASE(own_handler) {
    free(malloc(1));
    pid_t child = has_word("forked") ? fork() : 0;
    if (child != 0) {
        CHECK(waitpid(child, NULL, 0) == child);
        return;
    }
    if (!has_word("early"))
        install_handler();
    if (has_word("vfork"))
        reset_handler_in_child();
    foreign = has_word("heap") ? valloc(PAGE) : map(PAGE);
    CHECK(mprotect(foreign, PAGE, PROT_NONE) == 0);
    if (sigsetjmp(recovery, 1) == 0)
        CHECK(*(volatile char *)foreign && false);
    CHECK(write(STDOUT_FILENO, "recovered\n", 10) == 10);
    CHECK(sigsetjmp(recovery, 1) == 0);
    overrun();
}

int main(int count, char **arguments) {
    (void)count;
    sem_init(&ready, 0, 0);
    return run_case(arguments);
}
