/* Calls jemalloc by name: uses_jemalloc PART. It is linked with jemalloc, or with libmm alone. */
#include <dlfcn.h>
#include <errno.h>
#include <jemalloc/jemalloc.h>
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : fail(__LINE__, #condition))
#define MIB ((size_t)1 << 20)

static void fail(int line, const char *condition) {
    (void)fprintf(stderr, "line %d: %s\n", line, condition);
    exit(1);
}

static bool is_all(const char *p, size_t size, char byte) {
    return size == 0 || (p[0] == byte && memcmp(p, p + 1, size - 1) == 0);
}

static void mix_names(int flags, int free_flags) {
    for (size_t size = 1; size < 64 * MIB; size = 3 * size + 1) {
        free(mallocx(size, flags));
        dallocx(malloc(size), free_flags);
        sdallocx(malloc(size), size, free_flags);
        char *p = memset(mallocx(size, flags), 1, size);
        CHECK(malloc_usable_size(p) == sallocx(p, 0) && sallocx(p, 0) >= size);
        CHECK(xallocx(p, size, 0, flags) == sallocx(p, 0));
        CHECK(is_all(p = realloc(p, 2 * size), size, 1));
        CHECK(is_all(p = rallocx(p, 3 * size, flags), size, 1));
        CHECK(is_all(p = rallocx(p, 5 * size, flags), size, 1));
        dallocx(p, free_flags);
    }
}

static void align_and_zero(void) {
    for (int shift = 0; shift <= 22; shift += 2) {
        int flags = MALLOCX_LG_ALIGN(shift) | MALLOCX_ZERO;
        for (size_t size = 9; size < 4 * MIB; size *= 7) {
            char *p = mallocx(size, flags);
            size_t usable = sallocx(p, 0);
            CHECK((uintptr_t)p % (1 << shift) == 0 && is_all(p, usable, 0));
            p = rallocx(memset(p, 1, usable), 2 * usable, flags);
            CHECK((uintptr_t)p % (1 << shift) == 0 && is_all(p, usable, 1));
            CHECK(is_all(p + usable, sallocx(p, 0) - usable, 0));
            dallocx(memset(p, 1, sallocx(p, 0)), 0);
        }
    }
    CHECK(!mallocx(SIZE_MAX / 2, 0) && nallocx(SIZE_MAX, 0) == 0);
}

/* So many of one size would otherwise get a smaller class than was promised. */
static void keep_promises(void) {
    for (size_t size = 1; size < MIB; size += size / 3 + 1) {
        size_t promised = nallocx(size, 0);
        CHECK(promised >= size);
        void *blocks[300];
        for (size_t i = 0; i < 300; i++)
            CHECK(malloc_usable_size(blocks[i] = malloc(size)) >= promised);
        for (size_t i = 0; i < 300; i++)
            free(blocks[i]);
    }
}

static size_t statistic(const char *name) {
    uint64_t epoch = 1;
    size_t value;
    CHECK(mallctl("epoch", &epoch, &(size_t){sizeof epoch}, &epoch, sizeof epoch) == 0);
    CHECK(mallctl(name, &value, &(size_t){sizeof value}, NULL, 0) == 0);
    return value;
}

static void count_and_purge(void) {
    size_t before = statistic("stats.allocated");
    void *blocks[3];
    /* Memory is kept only for a program that has needed it again. */
    for (int round = 0; round < 2; round++)
        free(memset(malloc(4 * MIB), 1, 4 * MIB));
    for (size_t i = 0; i < 3; i++)
        blocks[i] = memset(malloc(MIB), 1, MIB);
    size_t allocated = statistic("stats.allocated");
    CHECK(allocated >= before + 3 * MIB && allocated < before + 4 * MIB);
    CHECK(statistic("stats.active") >= allocated && statistic("stats.mapped") >= allocated);
    for (size_t i = 0; i < 2; i++)
        free(blocks[i]);
    size_t resident = statistic("stats.resident");
    unsigned arenas;
    char purge[32];
    CHECK(mallctl("arenas.narenas", &arenas, &(size_t){sizeof arenas}, NULL, 0) == 0);
    (void)snprintf(purge, sizeof purge, "arena.%u.purge", arenas);
    CHECK(mallctl(purge, NULL, NULL, NULL, 0) == 0);
    CHECK(statistic("stats.resident") + MIB < resident);
    free(blocks[2]);

    const char *version;
    CHECK(mallctl("version", (void *)&version, &(size_t){sizeof version}, NULL, 0) == 0);
    CHECK(mallctl("stats.allocated", &arenas, &(size_t){sizeof arenas}, NULL, 0) == EINVAL);
    CHECK(mallctl("stats.allocated", NULL, NULL, &before, sizeof before) == EPERM);
    CHECK(mallctl("no.such.name", NULL, NULL, NULL, 0) == ENOENT);
    printf("%s %d\n", version, mallctl("arenas.nbins", &arenas, &(size_t){sizeof arenas}, NULL, 0));
}

static size_t hooked_bytes;

/* Each extent is a block of malloc's, and so starts where one of the arena's may. */
static void *allocate_extent(extent_hooks_t *hooks, void *wish, size_t size, size_t alignment,
                             bool *is_zero, bool *is_committed, unsigned arena) {
    (void)hooks, (void)arena;
    void *p = wish ? NULL : aligned_alloc(alignment, size);
    hooked_bytes += size;
    *is_zero = *is_committed = true;
    return p ? memset(p, 0, size) : NULL;
}

static void use_own_arena(extent_hooks_t *hooks) {
    unsigned arena;
    CHECK(mallctl("arenas.create", &arena, &(size_t){sizeof arena}, hooks ? (void *)&hooks : NULL,
                  hooks ? sizeof(void *) : 0) == 0);
    int flags = MALLOCX_ARENA(arena) | MALLOCX_TCACHE_NONE;
    for (size_t size = 8; size < MIB; size *= 4) {
        unsigned owner;
        void *p = mallocx(size, flags);
        CHECK(mallctl("arenas.lookup", &owner, &(size_t){sizeof owner}, (void *)&p, sizeof p) == 0);
        CHECK(owner == arena && sallocx(p, 0) == size);
        dallocx(p, MALLOCX_TCACHE_NONE);
    }
    if (!hooks)
        mix_names(flags, MALLOCX_TCACHE_NONE);
}

static void *poll(void *polls) {
    for (;; __atomic_add_fetch((int *)polls, 1, __ATOMIC_RELAXED))
        statistic("stats.allocated");
    return NULL;
}

static void fork_beside_a_monitor(void) {
    static int polls;
    pthread_t monitor;
    CHECK(pthread_create(&monitor, NULL, poll, &polls) == 0);
    while (__atomic_load_n(&polls, __ATOMIC_RELAXED) == 0)
        usleep(100);
    for (int i = 0, status; i < 100; i++) {
        if (fork() == 0) {
            alarm(10);
            _exit(!dlopen("libm.so.6", RTLD_NOW));
        }
        CHECK(wait(&status) > 0 && status == 0);
    }
}

#ifdef AS_PLUG_IN
int run(void);

int run(void) {
    use_own_arena(NULL);
    return 0;
}
#endif

int main(int argc, char **argv) {
    const char *part = argv[argc - 1];
    static extent_hooks_t hooks = {.alloc = allocate_extent};
    if (strcmp(part, "blocks") == 0) {
        mix_names(0, 0);
        align_and_zero();
        keep_promises();
    } else if (strcmp(part, "control") == 0) {
        count_and_purge();
    } else if (strcmp(part, "polled") == 0) {
        fork_beside_a_monitor();
    } else if (strcmp(part, "arenas") == 0) {
        use_own_arena(NULL);
        use_own_arena(&hooks);
        CHECK(hooked_bytes > 0);
    } else {
        use_own_arena(NULL);
        dallocx(&hooks, 0);
    }
    return 0;
}
