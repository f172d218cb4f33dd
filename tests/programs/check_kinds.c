/* One habit of real programs for each word on the command line, for the tests of mm-check. With a
 * second word, "lose", the block is dropped; otherwise the program is correct. */
#include <dlfcn.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <threads.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))
#define WEAK __attribute__((weak))
#define REQUIRE(condition) ((condition) ? (void)0 : _exit(99))
#define SIZE 1234
#define DISGUISE 0x5555555555555555ULL

WEAK void __lsan_ignore_object(const void *p);
WEAK void __lsan_disable(void);
WEAK void __lsan_enable(void);
WEAK int __lsan_do_recoverable_leak_check(void);
WEAK void __lsan_do_leak_check(void);
WEAK void __lsan_register_root_region(const void *start, size_t size);
WEAK void __lsan_unregister_root_region(const void *start, size_t size);
const char *__lsan_default_suppressions(void);
int __lsan_is_turned_off(void);

static bool loses;
static bool is_turned_off;
static char **rest;
static void *volatile kept;
static volatile size_t disguised;
static volatile bool is_ready;

const char *__lsan_default_suppressions(void) {
    return "# built in\nleak:known_leak\n";
}

int __lsan_is_turned_off(void) {
    return is_turned_off;
}

static NOINLINE void wipe_stack(void) {
    char area[16384];
    explicit_bzero(area, sizeof area);
}

static NOINLINE void drop_block(void) {
    kept = malloc(SIZE);
    kept = NULL;
}

static NOINLINE void known_leak(void) {
    kept = malloc(SIZE);
    kept = NULL;
}

static pthread_t start(void *(*routine)(void *), void *argument) {
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, routine, argument) == 0);
    return thread;
}

static void *give_block(void *unused) {
    (void)unused;
    return malloc(SIZE);
}

static void *do_nothing(void *unused) {
    (void)unused;
    return NULL;
}

static int do_nothing_in_iso_c(void *unused) {
    (void)unused;
    return 0;
}

static void wait_for_end_of_threads(void) {
    for (char line[64] = ""; strcmp(line, "Threads:\t1\n") != 0; usleep(1000)) {
        FILE *status = fopen("/proc/self/status", "r");
        while (fgets(line, sizeof line, status) && strncmp(line, "Threads:", 8) != 0) {
        }
        (void)fclose(status);
    }
}

static void result_of_thread(void) {
    pthread_t thread = start(give_block, NULL);
    if (loses)
        pthread_join(thread, NULL);
    wait_for_end_of_threads();
}

static void *join_thread(void *thread) {
    pthread_join((pthread_t)thread, NULL);
    return NULL;
}

static void *give_block_later(void *unused) {
    while (!kept)
        usleep(1000);
    return give_block(unused);
}

static void joiner_cancelled(void) {
    pthread_t giver = start(give_block_later, NULL);
    pthread_t joiner = start(join_thread, (void *)giver);
    REQUIRE(pthread_cancel(joiner) == 0 && pthread_join(joiner, NULL) == 0);
    kept = (void *)&kept;
    if (loses)
        pthread_join(giver, NULL);
    wait_for_end_of_threads();
}

static void use_much_stack(int number) {
    char area[400000];
    explicit_bzero(area, sizeof area);
    is_ready = number;
}

static void large_handler(void) {
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = use_much_stack, .sa_flags = SA_ONSTACK},
              NULL);
    REQUIRE(raise(SIGUSR1) == 0 && is_ready);
}

static void *sleep_once(void *unused) {
    usleep(500000);
    is_ready = true;
    return unused;
}

static void checks_beside_sleeper(void) {
    pthread_t sleeper = start(sleep_once, NULL);
    while (!is_ready)
        REQUIRE(__lsan_do_recoverable_leak_check() == 0 && usleep(20000) == 0);
    pthread_join(sleeper, NULL);
}

static void argument_of_thread(void) {
    kept = malloc(SIZE);
    pthread_detach(start(do_nothing, kept));
    wait_for_end_of_threads();
    kept = loses ? NULL : kept;
}

static void argument_of_iso_thread(void) {
    thrd_t thread;
    kept = malloc(SIZE);
    REQUIRE(thrd_create(&thread, do_nothing_in_iso_c, kept) == thrd_success);
    REQUIRE(thrd_join(thread, NULL) == thrd_success);
    kept = loses ? NULL : kept;
}

static NOINLINE void leave_in_dead_frame(void) {
    void *volatile frame[4096];
    frame[0] = malloc(SIZE);
    kept = loses ? NULL : frame[0];
}

static void *sleep_above_dead_frame(void *unused) {
    leave_in_dead_frame();
    wipe_stack();
    is_ready = true;
    pause();
    return unused;
}

/* As on newer systems, where stacks have no mapping of a guard between them. */
static void stack_without_guard(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setguardsize(&attributes, 0);
    REQUIRE(pthread_create(&thread, &attributes, sleep_above_dead_frame, NULL) == 0);
    while (!is_ready)
        usleep(1000);
}

static ucontext_t scheduler;
static ucontext_t fibers[3];
static int running;

static void switch_to_new_fiber(void (*work)(void), char *stack, size_t size) {
    getcontext(&fibers[running]);
    fibers[running].uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
    makecontext(&fibers[running], work, 0);
    swapcontext(&scheduler, &fibers[running]);
}

static char *above_guard(size_t size) {
    size_t page = (size_t)getpagesize();
    char *guard = mmap(NULL, page + size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(mprotect(guard + page, size, PROT_READ | PROT_WRITE) == 0);
    return guard + page;
}

static void park_or_exit(void) {
    if (running == 2)
        exit(0);
    void *volatile state = malloc(SIZE);
    swapcontext(&fibers[running], &scheduler);
    free(state);
}

static void parked_fibers(void) {
    size_t size = (size_t)128 << 10;
    char *pool = above_guard(3 * size);
    for (running = 0; running < 3; running++)
        switch_to_new_fiber(park_or_exit, pool + running * size, size);
}

static void allocate_and_spin(void) {
    free(malloc(SIZE));
    void *volatile state = malloc(SIZE);
    for (is_ready = true; state;) {
    }
}

static void *run_on_tiny_stack(void *unused) {
    free(malloc(SIZE)); /* a thread's first call takes more stack than that */
    switch_to_new_fiber(allocate_and_spin, above_guard(4096), 2048);
    return unused;
}

static void tiny_stack(void) {
    free(malloc(1)); /* lazy binding takes more stack than that */
    start(run_on_tiny_stack, NULL);
    while (!is_ready)
        usleep(1000);
}

static void *nap_with_stream_locked(void *unused) {
    for (;;) {
        flockfile(stdout);
        is_ready = true;
        REQUIRE(usleep(200000) == 0);
        funlockfile(stdout);
        usleep(50000);
    }
    return unused;
}

/* As exit itself does from glibc 2.38 on, and as late: after the search for leaks. */
static ssize_t lock_stream_when_flushed(void *cookie, const char *bytes, size_t size) {
    (void)cookie;
    (void)bytes;
    flockfile(stdout);
    funlockfile(stdout);
    return (ssize_t)size;
}

static void stream_locked_at_exit(void) {
    kept = fopencookie(NULL, "w", (cookie_io_functions_t){.write = lock_stream_when_flushed});
    REQUIRE(fputs("pending", kept) >= 0);
    start(nap_with_stream_locked, NULL);
    while (!is_ready)
        usleep(1000);
    usleep(20000);
}

static void held_by_epoll(void) {
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    int epoll = epoll_create1(0);
    struct epoll_event event = {EPOLLIN, {.ptr = malloc(SIZE)}};
    REQUIRE(epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], &event) == 0);
    if (loses)
        close(epoll);
}

static void held_by_timer(void) {
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1};
    event.sigev_value.sival_ptr = malloc(SIZE);
    REQUIRE(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    if (loses)
        timer_delete(timer);
}

static void held_as_signal_stack(void) {
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = malloc(65536), .ss_size = 65536}, NULL) == 0);
    if (loses)
        sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL);
}

static void ignored_object(void) {
    char **outer = malloc(64);
    *outer = malloc(SIZE);
    if (!loses)
        __lsan_ignore_object(outer + 1);
}

static void while_disabled(void) {
    __lsan_disable();
    __lsan_disable();
    __lsan_enable();
    if (loses)
        __lsan_enable();
    drop_block();
}

static void in_root_region(void) {
    void **region = (void **)above_guard(4096);
    *region = malloc(SIZE);
    mprotect((void *)region, 4096, PROT_READ);
    __lsan_register_root_region(region, 8);
    __lsan_register_root_region(region + 8, 8);
    __lsan_unregister_root_region(loses ? region : region + 8, 8);
}

static void suppressed_by_program(void) {
    loses ? drop_block() : known_leak();
}

static void turned_off(void) {
    is_turned_off = !loses;
    drop_block();
}

static void checked_early(void) {
    if (loses)
        drop_block();
    wipe_stack();
    __lsan_do_leak_check();
    drop_block();
}

static NOINLINE void hide_block(void) {
    disguised = (size_t)malloc(SIZE) ^ DISGUISE;
}

static void *sleep_undisturbed(void *unused) {
    is_ready = true;
    poll(NULL, 0, -1);
    REQUIRE(!is_ready);
    return unused;
}

static void asks_for_leaks(void) {
    start(sleep_undisturbed, NULL);
    while (!is_ready)
        usleep(1000);
    usleep(100000);
    known_leak();
    wipe_stack();
    printf("%d", __lsan_do_recoverable_leak_check());
    hide_block();
    wipe_stack();
    printf("%d", __lsan_do_recoverable_leak_check());
    if (loses)
        abort();
    free((void *)(disguised ^ DISGUISE));
    printf("%d\n", __lsan_do_recoverable_leak_check());
    /* glibc does this with the signal that stops the threads, and so ends the sleep. */
    is_ready = false;
    REQUIRE(setuid(getuid()) == 0);
}

static void busy_until_signal(void) {
    if (loses)
        drop_block();
    wipe_stack();
    puts("ready");
    (void)fflush(stdout);
    for (size_t size = 0;; size = (size + 77) % 100000)
        free(malloc(size));
}

static void sees_default_actions(void) {
    struct sigaction old;
    REQUIRE(sigaction(SIGTERM, NULL, &old) == 0 && old.sa_handler == SIG_DFL);
    REQUIRE(signal(SIGSEGV, SIG_IGN) == SIG_DFL && signal(SIGTERM, SIG_DFL) == SIG_DFL);
    if (loses)
        drop_block();
    wipe_stack();
    (void)raise(SIGTERM);
}

static NOINLINE int overflow_stack(int depth) { // NOLINT(misc-no-recursion)
    volatile char frame[1000] = {1};
    return depth < 0 ? 0 : overflow_stack(depth + 1) + frame[0];
}

static void crash_by_recursion(void) {
    is_ready = overflow_stack(0);
}

static void crash_by_null(void) {
    *(volatile char *)kept = 1; // NOLINT(clang-analyzer-core.NullDereference)
}

static void crash_by_abort(void) {
    abort();
}

static void sum_into_freed(void) {
    volatile double *total = malloc(sizeof *total);
    free((void *)total);
    *total += 3; // NOLINT(clang-analyzer-unix.Malloc)
}

static void sum_past_end(void) {
    volatile float *totals = kept = malloc(4 * sizeof *totals);
    totals[3 + loses] += 3;
}

static void free_twice_after_parent(void) {
    kept = malloc(1);
    if (daemon(1, 1) == 0 && usleep(100000) == 0) {
        free(kept);
        free(kept); // NOLINT(clang-analyzer-unix.Malloc)
    }
}

static NOINLINE void leak_at_depth(int depth) { // NOLINT(misc-no-recursion)
    depth > 0 ? leak_at_depth(depth - 1) : drop_block();
    is_ready = true;
}

static void deep_leak(void) {
    leak_at_depth((int)strtol(rest[0], NULL, 10));
    is_ready = false;
}

static void by_execveat(void) {
    execveat(open(rest[0], O_PATH), "", rest, (char *[]){NULL}, AT_EMPTY_PATH);
}

static void by_pidfd_spawn(void) {
    __typeof__(posix_spawn) *spawn = dlsym(RTLD_DEFAULT, "pidfd_spawn");
    int fd;
    REQUIRE(spawn && spawn(&fd, rest[0], NULL, NULL, rest, (char *[]){NULL}) == 0);
    wait(NULL);
}

#define HABIT(name)                                                                                \
    { #name, name }
static const struct {
    const char *name;
    void (*run)(void);
} habits[] = {
    HABIT(result_of_thread),
    HABIT(argument_of_thread),
    HABIT(argument_of_iso_thread),
    HABIT(stack_without_guard),
    HABIT(parked_fibers),
    HABIT(tiny_stack),
    HABIT(stream_locked_at_exit),
    HABIT(held_by_epoll),
    HABIT(held_by_timer),
    HABIT(held_as_signal_stack),
    HABIT(ignored_object),
    HABIT(while_disabled),
    HABIT(in_root_region),
    HABIT(suppressed_by_program),
    HABIT(turned_off),
    HABIT(checked_early),
    HABIT(asks_for_leaks),
    HABIT(busy_until_signal),
    HABIT(sees_default_actions),
    HABIT(crash_by_recursion),
    HABIT(crash_by_null),
    HABIT(crash_by_abort),
    HABIT(sum_into_freed),
    HABIT(sum_past_end),
    HABIT(free_twice_after_parent),
    HABIT(deep_leak),
    HABIT(by_execveat),
    HABIT(by_pidfd_spawn),
    HABIT(joiner_cancelled),
    HABIT(large_handler),
    HABIT(checks_beside_sleeper),
};

int main(int argc, char **argv) {
    loses = argc > 2 && strcmp(argv[2], "lose") == 0;
    rest = argv + 2;
    for (size_t i = 0; argc > 1 && i < sizeof habits / sizeof *habits; i++) {
        if (strcmp(argv[1], habits[i].name) == 0) {
            habits[i].run();
            wipe_stack();
            return 0;
        }
    }
    return 2;
}
