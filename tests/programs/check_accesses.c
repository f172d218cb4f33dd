/* Bad accesses, and programs that make it hard to report them, for the tests of mm-check. */
// NOLINTBEGIN(clang-analyzer-unix.Malloc): the bugs are the point
#include <dlfcn.h>
#include <link.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "checked.h"

typedef struct Link {
    struct Link *next;
    long value;
} Link;

static volatile long sink;
static void *volatile kept;
static sem_t ready;

static size_t number(size_t index) {
    return strtoul(words[index], NULL, 10);
}

static NOINLINE void *hidden(void *p) {
    kept = p;
    return kept;
}

static NOINLINE void overrun(void) {
    char *p = hidden(malloc(8));
    p[8] = 0;
    free(p);
}

static NOINLINE long library_read(const volatile long *p) {
    return *p;
}

static NOINLINE long own_read(const volatile long *p) {
    return *p + 1;
}

/* Both are within the rounding of their blocks, which no guard covers. */
CASE(copies_one_too_many) {
    size_t count = number(0);
    volatile char *from = hidden(calloc(count, 1));
    volatile char *to = hidden(calloc(count, 1));
    for (size_t i = 0; i <= count; i++)
        to[i] = from[i];
    free((void *)from);
    free((void *)to);
}

CASE(copies_a_link_between_freed_nodes) {
    volatile Link *first = hidden(calloc(1, sizeof *first));
    volatile Link *second = hidden(calloc(1, sizeof *second));
    free((void *)first);
    free((void *)second);
    first->next = second->next;
}

CASE(copies_within_a_freed_node) {
    volatile Link *link = hidden(calloc(1, sizeof *link));
    free((void *)link);
    link->value = (long)link->next;
}

CASE(walks_a_list_that_it_frees) {
    Link *list = NULL;
    for (long i = 1; i <= 10; i++) {
        Link *link = hidden(malloc(sizeof *link));
        *link = (Link){list, i};
        list = link;
    }
    long sum = 0;
    for (volatile Link *link = list; link; link = link->next) {
        sum += link->value;
        free((void *)link);
    }
    printf("%ld\n", sum);
}

CASE(keeps_what_it_writes_past_the_end) {
    char *text = hidden(malloc(16));
    strcpy(text, "more than sixteen letters");
    puts(text);
    free(text);
}

CASE(library_reads_first) {
    volatile long *numbers = hidden(calloc(2, sizeof *numbers));
    sink = library_read(numbers + 2);
    if (has_word("read"))
        sink = own_read(numbers + 2);
    if (has_word("write"))
        numbers[2] = 1;
    free((void *)numbers);
    puts("done");
}

CASE(measures_a_freed_string) {
    char *text = hidden(strdup("abcdef"));
    free(text);
    printf("%zu\n", strlen(text));
}

CASE(overruns_a_copied_string) {
    volatile char *text = hidden(strdup("abc"));
    text[4] = 1;
    free((void *)text);
}

static NOINLINE char *library_make(void) {
    return hidden(malloc(4));
}

CASE(overruns_a_librarys_block) {
    volatile char *text = library_make();
    text[4] = 1;
    free((void *)text);
}

CASE(clears_a_large_freed_block) {
    char *p = hidden(malloc(4 * MIB));
    free(p);
    memset(p, 1, 4 * MIB);
    for (size_t i = 0; i < 4 * MIB; i += 8)
        sink += ((volatile char *)p)[i];
    printf("%ld\n", sink);
}

static void *read_freed_blocks(void *shared) {
    for (long i = 0; i < 300; i++) {
        long *own = hidden(malloc(sizeof *own));
        *own = i;
        free(own);
        CHECK(library_read(own) == i && library_read(shared) == 7);
    }
    return NULL;
}

static void on_signal(int signal_number) {
    (void)signal_number;
    sink++;
}

CASE(reads_in_threads) {
    long *shared = malloc(sizeof *shared);
    *shared = 7;
    free(shared);
    CHECK(library_read(shared) == 7);
    (void)signal(SIGTRAP, on_signal);
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start(read_freed_blocks, shared);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    CHECK(library_read(shared) == 7 && raise(SIGTRAP) == 0 && sink == 1);
    puts("done");
}

static void read_in_handler(int signal_number) {
    (void)signal_number;
    sink = own_read(kept);
}

CASE(reads_in_a_handler) {
    struct sigaction action = {.sa_handler = read_in_handler};
    sigfillset(&action.sa_mask);
    free(hidden(malloc(8)));
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0 && raise(SIGUSR1) == 0);
    puts("done");
}

/* So many that the place of the first has been used again. */
CASE(reads_late) {
    long *first = hidden(malloc(8));
    free(first);
    if (has_word("early"))
        sink = library_read(first);
    for (size_t i = 0, count = number(0); i < count; i++)
        free(memset(malloc(2000), 1, 2000));
    long *last = hidden(malloc(8));
    free(last);
    sink = own_read(last);
}

CASE(reads_one_more) {
    volatile char *text = hidden(calloc(1, number(0)));
    sink = (unsigned char)text[number(0)];
    free((void *)text);
}

/* A record that ends in a string has any size. */
CASE(keeps_odd_records) {
    Link *record = malloc(sizeof *record + 3);
    record->next = malloc(sizeof *record + 5);
    record->next->next = NULL;
    kept = record;
    void *aligned;
    CHECK(posix_memalign(&aligned, 16, 5) == 0 && (uintptr_t)aligned % 16 == 0);
    free(aligned);
    for (size_t size = 1; size <= 64; size++) {
        char *p = malloc(size);
        CHECK((uintptr_t)p % ((size | 16) & -(size | 16)) == 0);
        free(realloc(p, size + 1));
    }
    CHECK(dlclose(dlopen("libm.so.6", RTLD_NOW)) == 0);
}

CASE(errs_twice) {
    overrun();
    CHECK(write(STDOUT_FILENO, "first\n", 6) == 6);
    free(hidden(malloc(8)));
    sink = own_read(kept);
    CHECK(write(STDOUT_FILENO, "second\n", 7) == 7);
}

static void limit(int resource, rlim_t soft, bool is_hard_too) {
    struct rlimit bounds;
    CHECK(getrlimit(resource, &bounds) == 0);
    CHECK(setrlimit(resource, &(struct rlimit){soft, is_hard_too ? soft : bounds.rlim_max}) == 0);
}

static NOINLINE void lose(void) {
    char area[16384];
    kept = malloc(77);
    kept = NULL;
    explicit_bzero(area, sizeof area);
}

CASE(starves) {
    if (has_word("descriptors")) {
        limit(RLIMIT_NOFILE, 32, has_word("for-good"));
        while (dup(STDERR_FILENO) >= 0) {
        }
    }
    if (has_word("files"))
        limit(RLIMIT_FSIZE, 0, true);
    if (has_word("root"))
        CHECK(chroot(".") == 0);
    if (has_word("overrun"))
        overrun();
    if (has_word("leak"))
        lose();
}

CASE(ends_by_itself) {
    syscall(SYS_exit_group, 0);
}

static void *wait_for_ever(void *unused) {
    sem_post(&ready);
    pause();
    return unused;
}

static void *return_at_once(void *unused) {
    return unused;
}

CASE(leaves_open) {
    FILE *file = fopen("/dev/null", "r");
    CHECK(fgetc(file) == EOF && (has_word("file") || fclose(file) == 0));
    void *library = dlopen("libm.so.6", RTLD_NOW);
    CHECK(library && (has_word("library") || dlclose(library) == 0));
    pthread_t thread = start(has_word("running") ? wait_for_ever : return_at_once, NULL);
    if (has_word("running"))
        await(&ready);
    else if (has_word("thread"))
        usleep(200000);
    else
        pthread_join(thread, NULL);
}

static int hold_lock(struct dl_phdr_info *info, size_t size, void *unused) {
    (void)info;
    (void)size;
    (void)unused;
    sem_post(&ready);
    usleep(300000);
    return 1;
}

static void *list_modules(void *unused) {
    dl_iterate_phdr(hold_lock, NULL);
    return unused;
}

CASE(forks_under_the_loaders_lock) {
    pthread_t thread = start(list_modules, NULL);
    await(&ready);
    pid_t child = fork();
    if (child == 0) {
        overrun();
        lose();
        exit(0);
    }
    await_success(child);
    pthread_join(thread, NULL);
}

CASE(sets_variables) {
    for (char name[] = "A"; *name <= 'L'; ++*name)
        CHECK(setenv(name, "value", 1) == 0);
}

CASE(library_reads_many) {
    for (size_t i = 0; i < 5000; i++) {
        volatile long *numbers = hidden(calloc(2, sizeof *numbers));
        sink = library_read(numbers + 2);
        if (i == 4999)
            numbers[2] = 1;
        free((void *)numbers);
    }
}

static void read_in_timer(union sigval value) {
    sink = own_read(value.sival_ptr);
    sem_post(&ready);
}

CASE(reads_in_a_timer) {
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = read_in_timer};
    free(event.sigev_value.sival_ptr = hidden(malloc(8)));
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL) == 0);
    await(&ready);
    puts("done");
}

CASE(reads_while_suspended) {
    sigset_t mask;
    sigfillset(&mask);
    free(hidden(malloc(8)));
    (void)signal(SIGUSR1, read_in_handler);
    CHECK(sigprocmask(SIG_BLOCK, &mask, NULL) == 0 && raise(SIGUSR1) == 0);
    sigdelset(&mask, SIGUSR1);
    sigsuspend(&mask);
    puts("done");
}

CASE(calls_a_bad_pointer) {
    free(hidden(malloc(8)));
    ((void (*)(void))(has_word("freed") ? kept : hidden((void *)number(0))))();
    sink++;
}

int main(int argc, char **argv) {
    (void)argc;
    return run_case(argv);
}
// NOLINTEND(clang-analyzer-unix.Malloc)
