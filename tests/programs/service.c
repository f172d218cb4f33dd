/* Does what each line of its input says, and answers with its live bytes. For the tests of the
 * tools that look into a running process, and of growth over time. */
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "mm.h"

#define NOINLINE __attribute__((noinline))
#define MIB ((size_t)1 << 20)
#define BLOCK 1000

#pragma weak mm_heap_create
#pragma weak mm_heap_malloc

typedef struct Node {
    struct Node *next;
} Node;

static Node *burst;
static Node *leaked;
static void *volatile kept;

/* A macro, so that each user is a site of its own. */
#define EXTEND(list, bytes)                                                                        \
    for (size_t done = 0; done < (bytes); done += BLOCK) {                                         \
        Node *node = memset(malloc(BLOCK), 1, BLOCK);                                              \
        node->next = (list);                                                                       \
        (list) = node;                                                                             \
    }

static NOINLINE void load_burst(size_t bytes) {
    EXTEND(burst, bytes)
}

static NOINLINE void leak_sessions(size_t bytes) {
    EXTEND(leaked, bytes)
}

static NOINLINE void free_burst(void) {
    for (Node *next; burst; burst = next) {
        next = burst->next;
        free(burst);
    }
}

static NOINLINE void prealloc_buffers(size_t bytes) {
    kept = memset(malloc(bytes), 1, bytes);
}

static NOINLINE void descend(size_t depth) { // NOLINT(misc-no-recursion)
    depth > 0 ? descend(depth - 1) : prealloc_buffers(10 * MIB);
    kept = NULL;
}

static NOINLINE void first_caller(size_t depth) {
    descend(depth);
    kept = NULL;
}

static NOINLINE void second_caller(size_t depth) {
    descend(depth);
    kept = &burst;
}

static void *churn(void *unused) {
    static __thread char *blocks[512];
    for (size_t i = 0;; i = i * 5 + 1) {
        char **block = &blocks[i >> 20 & 511];
        size_t size = 1 + (i >> 30) % (i >> 9 & 63 ? 500 : 100000);
        if (*block && **block != 7)
            abort();
        if (i >> 16 & 1) {
            free(*block);
            *block = NULL;
        }
        *block = memset(realloc(*block, size), 7, size); // NOLINT: it aborts without memory
    }
    return unused;
}

static NOINLINE void cache_put(size_t bytes) {
    static char *entries[30 * MIB / BLOCK];
    static size_t next = 1;
    for (size_t i = 0, count = sizeof entries / sizeof *entries; i < bytes / BLOCK; i++) {
        next = next * 6364136223846793005 + 1442695040888963407;
        char **entry = &entries[entries[i % count] ? (next >> 33) % count : i % count];
        free(*entry);
        *entry = memset(malloc(BLOCK), 1, BLOCK);
    }
}

/* Of the burst, it leaves one block in three. */
static NOINLINE void thin_out(void) {
    for (Node *node = burst; node && node->next && node->next->next; node = node->next) {
        Node *third = node->next->next->next;
        free(node->next->next);
        free(node->next);
        node->next = third;
    }
}

/* Each of its calls hits the thread's cache. */
static NOINLINE void poll_for(size_t calls) {
    for (size_t i = 0; i < calls; i += 2)
        free(kept = malloc(32));
}

/* It has a cache that turns over, and may leak beside it. */
static void start_worker(size_t leaked_in_a_round) {
    if (fork() != 0)
        return;
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    cache_put(30 * MIB);
    for (;; usleep(20000)) {
        cache_put(MIB / 4);
        leak_sessions(leaked_in_a_round);
    }
}

static void fork_and_allocate(void) {
    if (fork() == 0) {
        load_burst(MIB);
        free_burst();
        _exit(0);
    }
    int status;
    if (wait(&status) < 0 || status != 0)
        abort();
}

/* Debian's musl has none of the kernel's headers. */
#if __has_include(<linux/seccomp.h>)
#include <linux/filter.h>
#include <linux/seccomp.h>

static void die_of_a_barrier(void) {
    struct sock_filter filter[] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
                                   BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_membarrier, 0, 1),
                                   BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
                                   BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, filter}) != 0)
        abort();
}

#else
#define die_of_a_barrier abort
#endif

/* libc signals every other thread for each of these, and waits for them. */
static void switch_users(size_t seconds) {
    for (time_t end = time(NULL) + (time_t)seconds; time(NULL) < end;)
        if (seteuid(geteuid()) != 0)
            abort();
}

int main(int argc, char **argv) {
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    char word[32];
    for (size_t amount; scanf("%31s %zu", word, &amount) == 2;) { // NOLINT(cert-err34-c)
        size_t bytes = amount * MIB;
        if (strcmp(word, "burst") == 0)
            bytes ? load_burst(bytes) : free_burst();
        if (strcmp(word, "leak") == 0)
            leak_sessions(bytes);
        if (strcmp(word, "buffer") == 0)
            prealloc_buffers(bytes);
        if (strcmp(word, "untouched") == 0)
            kept = malloc(bytes);
        if (strcmp(word, "map") == 0)
            memset(mmap(NULL, bytes, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 1, bytes);
        if (strcmp(word, "private") == 0)
            memset(mm_heap_malloc(mm_heap_create(0), bytes), 1, bytes);
        if (strcmp(word, "deep") == 0)
            first_caller(amount), second_caller(amount);
        if (strcmp(word, "sleep") == 0)
            usleep((useconds_t)amount * 1000);
        for (pthread_t thread; strcmp(word, "threads") == 0 && amount-- > 0;)
            pthread_create(&thread, NULL, churn, NULL);
        if (strcmp(word, "cache") == 0)
            cache_put(bytes);
        if (strcmp(word, "sandbox") == 0)
            die_of_a_barrier();
        if (strcmp(word, "switch") == 0)
            switch_users(amount);
        if (strcmp(word, "exec") == 0) {
            usleep((useconds_t)amount * 1000);
            execv("/proc/self/exe", argv);
        }
        if (strcmp(word, "thin") == 0)
            thin_out();
        if (strcmp(word, "poll") == 0)
            poll_for(amount);
        if (strcmp(word, "worker") == 0)
            start_worker(amount * 1024);
        if (strcmp(word, "idler") == 0 && fork() == 0)
            return pause();
        if (strcmp(word, "fork") == 0)
            fork_and_allocate();
        if (strcmp(word, "title") == 0 && argc > 1) {
            size_t room = (size_t)(strchr(argv[argc - 1], 0) - argv[0]);
            strncpy(argv[0], "service: master -c /etc/site.conf", room);
            if (fork() > 0)
                return wait(NULL) < 0;
        }
        struct mallinfo2 info = mallinfo2();
        printf("%zu\n", info.uordblks + info.hblkhd);
        (void)fflush(stdout);
    }
    return 0;
}
