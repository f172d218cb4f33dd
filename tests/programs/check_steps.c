/* Does the steps named on its command line, in order, for the tests of mm-check. The steps that
 * start a program take the rest of the line. */
#include <malloc.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))

static char *volatile block;
static char *volatile kept;
static volatile char sink;

static NOINLINE void lose(void) {
    block = malloc(100);
    block = NULL;
}

static NOINLINE void keep(void) {
    kept = malloc(5000);
}

static NOINLINE void overrun(void) {
    block = malloc(10);
    block[10] = 0;
    free(block);
    block = NULL;
}

static NOINLINE void read_freed(void) {
    for (int i = 0; i < 200000; i++) {
        block = malloc(64);
        free(block);
        sink = block[0];
    }
}

/* A stale pointer would hide a leak. */
static NOINLINE void wipe_stack(void) {
    char area[16384];
    explicit_bzero(area, sizeof area);
}

static void print_usable_sizes(void) {
    static const size_t sizes[] = {1, 13, 100, 4097, 100001, 40000001};
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        void *blocks[] = {malloc(sizes[i]), calloc(1, sizes[i]), realloc(malloc(7), sizes[i]),
                          memalign(64, sizes[i])};
        printf("%zu", sizes[i]);
        for (size_t j = 0; j < sizeof blocks / sizeof *blocks; j++) {
            printf(" %zu", malloc_usable_size(blocks[j]));
            memset(blocks[j], 1, malloc_usable_size(blocks[j]));
            free(blocks[j]);
        }
        printf("\n");
    }
}

static void wait_for(pid_t child) {
    int status;
    if (waitpid(child, &status, 0) != child)
        abort();
    printf("child: %d\n", WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status));
}

static void spawn(char **command, char **environment) {
    pid_t child;
    if (posix_spawn(&child, command[0], NULL, NULL, command, environment) != 0)
        abort();
    wait_for(child);
}

static void on_fault(int number) {
    (void)number;
    _exit(42);
}

static int is(const char *step, const char *name) {
    return strcmp(step, name) == 0;
}

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        const char *step = argv[i];
        if (is(step, "lose"))
            lose();
        if (is(step, "keep"))
            keep();
        if (is(step, "overrun"))
            overrun();
        if (is(step, "read-freed"))
            read_freed();
        if (is(step, "usable"))
            print_usable_sizes();
        wipe_stack();
        if (is(step, "become-nobody") && setuid(65534) != 0)
            abort();
        if (is(step, "handle-faults"))
            (void)signal(SIGSEGV, on_fault);
        if (is(step, "fault"))
            sink = *block; // NOLINT(clang-analyzer-core.NullDereference)
        if (is(step, "kill"))
            (void)raise(SIGKILL);
        if (is(step, "exit"))
            exit(7);
        if (is(step, "_exit"))
            _exit(7);
        if (is(step, "_Exit"))
            _Exit(7);
        if (is(step, "quick_exit"))
            quick_exit(7);
        if (is(step, "fork")) {
            pid_t child = fork();
            if (child == 0)
                continue;
            wait_for(child);
            break;
        }
        if (is(step, "spawn") || is(step, "spawn-bare")) {
            spawn(argv + i + 1, is(step, "spawn") ? environ : (char *[]){NULL});
            break;
        }
    }
    return 0;
}
