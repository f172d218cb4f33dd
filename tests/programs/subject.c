/* Does the things that its arguments name, in order. It knows nothing of libmm. */
#include <dlfcn.h>
#include <fcntl.h>
#include <locale.h>
#include <pthread.h>
#include <pwd.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

/* Each keeps a frame of its own, under its own name. */
#define FRAME static __attribute__((noinline, used))

static void *volatile sink;

FRAME void leak_here(size_t size) {
    sink = memset(malloc(size), 'S', size); /* the line that leaks */
}

FRAME void leak_many(void) {
    for (int i = 0; i < 20000; i++)
        leak_here(500);
    sink = NULL;
}

FRAME void leak_through_strdup(void) {
    sink = strdup("eleven byte");
}

FRAME void leak_by_realloc(void) {
    void *p = NULL;
    for (size_t size = 8; size <= 4000; size += 8)
        p = realloc(p, size);
    sink = p;
}

FRAME void churn(void) {
    for (size_t i = 0; i < 400000; i++)
        free(malloc(50 + i % 2 * 100));
    sink = NULL;
}

/* What is kept is a tenth of what the same line allocates. */
FRAME void keep_a_tenth(void) {
    for (size_t i = 0; i < 100000; i++) {
        sink = malloc(400);
        if (i % 10 != 0)
            free(sink);
    }
}

FRAME void spike(void) {
    static void *blocks[20000];
    for (size_t i = 0; i < 20000; i++)
        blocks[i] = memset(malloc(1024), 'S', 1024);
    for (size_t i = 0; i < 20000; i++)
        free(blocks[i]);
    sink = NULL;
}

static void *work_in_thread(void *unused) {
    churn();
    leak_here(1000);
    return unused;
}

static void threads(void) {
    pthread_t all[4];
    for (int i = 0; i < 4; i++)
        pthread_create(&all[i], NULL, work_in_thread, NULL);
    for (int i = 0; i < 4; i++)
        pthread_join(all[i], NULL);
}

/* libc keeps memory for good after each of these. */
static void use_libc(void) {
    time_t now = 0;
    printf("%s %d\n", setlocale(LC_ALL, "C.UTF-8"), localtime(&now)->tm_sec + !getpwuid(0));
    setenv("SUBJECT", "1", 1);
    dlclose(dlopen("libm.so.6", RTLD_NOW));
    sink = dlopen("no-such-library.so", RTLD_NOW);
}

static void fork_a_child(void) {
    (void)fflush(stdout);
    if (fork() == 0) {
        leak_here(77);
        exit(0);
    }
    wait(NULL);
}

static void reuse_stderr(void) {
    close(STDERR_FILENO);
    if (open("data", O_WRONLY | O_CREAT, 0666) != STDERR_FILENO ||
        write(STDERR_FILENO, "data", 4) != 4)
        exit(1);
}

static void reuse_every_descriptor(void) {
    reuse_stderr();
    for (int fd = 3; fd < 1000; fd++)
        dup2(STDERR_FILENO, fd);
}

static void wait_for_input(void) {
    puts("waiting");
    (void)fflush(stdout);
    (void)getchar();
}

static void raise_usr1(void) {
    (void)raise(SIGUSR1);
}

static void leave_abruptly(void) {
    _exit(0);
}

static void leave_the_folder(void) {
    if (chdir("/") != 0)
        exit(1);
}

static void free_twice(void) {
    sink = malloc(1);
    free(sink);
    free(sink); /* the line that frees twice */
}

static const struct {
    const char *name;
    void (*run)(void);
} steps[] = {
    {"leak", leak_many},
    {"strdup", leak_through_strdup},
    {"realloc", leak_by_realloc},
    {"churn", churn},
    {"tenth", keep_a_tenth},
    {"spike", spike},
    {"threads", threads},
    {"libc", use_libc},
    {"fork", fork_a_child},
    {"reuse-stderr", reuse_stderr},
    {"reuse-all", reuse_every_descriptor},
    {"wait", wait_for_input},
    {"raise", raise_usr1},
    {"_exit", leave_abruptly},
    {"chdir", leave_the_folder},
    {"free-twice", free_twice},
};

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++)
        for (size_t step = 0; step < sizeof steps / sizeof *steps; step++)
            if (strcmp(argv[i], steps[step].name) == 0)
                steps[step].run();
    return 0;
}
