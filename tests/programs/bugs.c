/* One heap bug in each run: `bugs KIND SIZE [thread]`. It is C and C++ alike. With `thread`, the
 * block is allocated in one thread, and misused in another. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define NOINLINE __attribute__((noinline))

#ifdef __cplusplus
#define NEW_BYTES(size) new char[size]()
#define DELETE_BYTES(p) delete[](p)
#else
#define NEW_BYTES(size) calloc(1, size)
#define DELETE_BYTES(p) free(p)
#endif

static const char *kind;
static size_t size;
static char *volatile block;
static volatile char sink;

static inline __attribute__((always_inline)) char *make_block(size_t bytes) {
    char *p = (char *)NEW_BYTES(bytes); /* the allocation */
    sink = 0;
    return p;
}

static NOINLINE void *allocate(void *unused) {
    block = strcmp(kind, "write-after-realloc") == 0 ? (char *)malloc(size) : make_block(size);
    sink = 0;
    return unused;
}

static NOINLINE void release(char *p) {
    DELETE_BYTES(p); /* the free */
    sink = 0;
}

static NOINLINE void poke(long offset) {
    ((volatile char *)block)[offset] = 0; /* the write */
}

static NOINLINE void peek(long offset) {
    sink = ((volatile char *)block)[offset]; /* the read */
}

static void pass_time(void) {
    for (int i = 0; i < 5000; i++)
        free(malloc(100));
}

static NOINLINE void lose_a_cycle(void) {
    char *other = (char *)calloc(1, 24); /* the second allocation */
    *(char *volatile *)other = block + 8;
    *(char *volatile *)block = other;
}

static int is(const char *name) {
    return strcmp(kind, name) == 0;
}

static NOINLINE void *misuse(void *unused) {
    long end = (long)size;
    if (is("overrun") || is("overrun-unfreed"))
        poke(end);
    if (is("underrun"))
        poke(-1);
    if (is("read-past-end"))
        peek((end + 15) / 16 * 16);
    if (is("read-one-more"))
        peek(end);
    if (is("write-after-realloc")) {
        char *moved = (char *)realloc(block, 2 * size);
        poke(0);
        block = moved;
        free(moved);
    } else if (is("interior-free")) {
        release(block + 4);
    } else if (is("cycle")) {
        lose_a_cycle();
    } else if (!is("leak") && !is("overrun-unfreed")) {
        release(block);
    }
    pass_time();
    if (is("write-after-free"))
        poke(end - 1);
    if (is("read-after-free"))
        peek(end / 2);
    if (is("double-free"))
        release(block);
    if (is("leak") || is("cycle"))
        block = NULL;
    return unused;
}

static void step(void *(*work)(void *), int in_thread) {
    pthread_t thread;
    if (!in_thread)
        work(NULL);
    else if (pthread_create(&thread, NULL, work, NULL) != 0 || pthread_join(thread, NULL) != 0)
        abort();
}

int main(int argc, char **argv) {
    if (argc < 3)
        return 2;
    kind = argv[1];
    size = strtoul(argv[2], NULL, 10);
    step(allocate, argc > 3);
    step(misuse, argc > 3);
    puts("done");
    return 0;
}
