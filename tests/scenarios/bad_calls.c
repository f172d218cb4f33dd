/* Every kind of bad pointer, in every tier. Each call is made in a child, which must end there. */
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "scenarios/scenario.h"

/* Slots, a large block, and a mapping of its own. */
static const size_t sizes[] = {48, 1024, 4000, 20000, 300 * KIB, 40 * MIB};

/* Enough come before it for its bin to have some depth. */
static char *block_in_its_tier(size_t size) {
    for (size_t bytes = size; size <= 4 * KIB && bytes < 40 * KIB + 100 * size; bytes += size)
        CHECK(malloc(size));
    char *p = malloc(size);
    CHECK(p && malloc(size));
    CHECK(malloc_usable_size(p) >= size);
    return p;
}

static void *allocate_then_free_it(void *p) {
    free(malloc(1));
    return free_it(p);
}

static void *allocate_one(void *size) {
    return block_in_its_tier((size_t)size);
}

static void *freed_just_now(size_t size) {
    char *p = block_in_its_tier(size);
    free(launder(p));
    return p;
}

static void *freed_before_others(size_t size) {
    char *others[600];
    size_t count = size < MIB ? COUNT_OF(others) : 3;
    char *p = block_in_its_tier(size);
    for (size_t i = 0; i < count; i++)
        others[i] = malloc(size);
    free(launder(p));
    for (size_t i = 0; i < count; i++)
        free(others[i]);
    return p;
}

static void *freed_and_overwritten(size_t size) {
    char *p = freed_just_now(size);
    if (size < MIB)
        memset(p, 0, size);
    return p;
}

static void *freed_and_trimmed(size_t size) {
    char *p = freed_just_now(size);
    mm_trim();
    return p;
}

static void *freed_by_another_thread(size_t size) {
    char *p = block_in_its_tier(size);
    in_thread(allocate_then_free_it, p);
    return p;
}

static void *free_until_null(void *blocks) {
    for (void **block = blocks; *block; block++)
        free(*block);
    return NULL;
}

static void hand_over_batches(size_t size) {
    void *blocks[201] = {NULL};
    for (int round = 0; round < 3 && size < MIB; round++) {
        for (size_t i = 0; i < COUNT_OF(blocks) - 1; i++)
            blocks[i] = malloc(size);
        in_thread(free_until_null, (void *)blocks);
    }
}

static void *freed_by_a_producer(size_t size) {
    hand_over_batches(size);
    return freed_just_now(size);
}

static void *freed_by_a_consumer(size_t size) {
    hand_over_batches(size);
    return freed_by_another_thread(size);
}

static void *freed_after_its_thread_ended(size_t size) {
    char *p = in_thread(allocate_one, (void *)size);
    free(launder(p));
    return p;
}

/* A size that comes again and again is kept by the cache, however large. */
static void *freed_into_a_warm_cache(size_t size) {
    for (int i = 0; i < 3000 && size < MIB; i++)
        free(launder(malloc(size)));
    return freed_just_now(size);
}

/* Its slab has been recut for another size since it was allocated. */
static void *freed_as_a_survivor(size_t size) {
    size_t count = size < MIB ? 4 * MIB / size : 2;
    char **blocks = scratch(count * sizeof *blocks);
    for (size_t i = 0; i < count; i++)
        CHECK((blocks[i] = malloc(size)));
    for (size_t i = 0; i < count; i++)
        if (i % 4 != 0)
            free(blocks[i]);
    for (size_t i = 0; i < 6 * MIB / 32; i++)
        CHECK(malloc(32));
    char *p = blocks[count / 8 * 4];
    CHECK(malloc_usable_size(p) >= size);
    free(launder(p));
    return p;
}

static void *interior(size_t size) {
    return block_in_its_tier(size) + 32;
}

static void *misaligned(size_t size) {
    return block_in_its_tier(size) + 1;
}

/* The bytes before the pointer are a copy of a real header. */
static void *after_forged_header(size_t size) {
    char *real = filled(300 * KIB, 0);
    char *p = block_in_its_tier(size);
    memcpy(p, launder(real - 16), 48);
    return p + 16;
}

static void *in_static_memory(size_t size) {
    static _Alignas(16) char array[64];
    return array + size % 32;
}

static void *on_the_stack(size_t size) {
    return (char *)((uintptr_t)environ & ~(uintptr_t)15) - size % 32;
}

static void *unmapped(size_t size) {
    char *p = scratch(64 * KIB);
    CHECK(munmap(p, 64 * KIB) == 0);
    return size < KIB ? (void *)16 : size < MIB ? p + 32 : (void *)~(uintptr_t)15;
}

static void *of_a_private_heap(size_t size) {
    return mm_heap_malloc(mm_heap_create(0), size);
}

typedef struct Trial {
    void *(*make)(size_t size);
    size_t size;
    int call;
} Trial;

enum { BY_FREE, BY_REALLOC, BY_ANOTHER_THREAD, BY_MM_NAMES, CALLS };

static void make_bad_call(void *argument) {
    const Trial *trial = argument;
    void *p = launder(trial->make(trial->size));
    CHECK(!mm_owns(p));
    if (trial->call == BY_FREE)
        free(p);
    else if (trial->call == BY_REALLOC)
        launder(realloc(p, trial->size + 1));
    if (trial->call != BY_MM_NAMES)
        return;
    size_t live = current_stats().live_bytes;
    mm_free(p);
    CHECK(!mm_realloc(p, 10) && errno == EINVAL && current_stats().live_bytes == live);
    CHECK_HEAP();
}

static void *freeing_thread(void *p) {
    while (!__atomic_load_n((void **)p, __ATOMIC_ACQUIRE))
        usleep(100);
    return free_it(*(void **)p);
}

/* The thread starts first, because starting it allocates. */
static void make_bad_call_in_thread(void *argument) {
    const Trial *trial = argument;
    void *p = NULL;
    pthread_t thread = start_thread(freeing_thread, (void *)&p);
    __atomic_store_n(&p, trial->make(trial->size), __ATOMIC_RELEASE);
    pthread_join(thread, NULL);
}

static bool has_aborted(const Outcome *outcome) {
    return WIFSIGNALED(outcome->status) && WTERMSIG(outcome->status) == SIGABRT;
}

static void check_stopped(void *(*make)(size_t), const char *message) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        for (int call = 0; call < CALLS; call++) {
            Outcome outcome =
                in_child(call == BY_ANOTHER_THREAD ? make_bad_call_in_thread : make_bad_call,
                         &(Trial){make, sizes[i], call});
            if ((call == BY_MM_NAMES ? outcome.status == 0 : has_aborted(&outcome)) &&
                strncmp(outcome.errors, "libmm: ", 7) == 0 && strstr(outcome.errors, message))
                continue;
            dprintf(STDERR_FILENO, "size %zu, call %d, status %#x\n", sizes[i], call,
                    outcome.status);
            fail(__FILE__, __LINE__, outcome.errors);
        }
    }
}

#define STOPPED(make, message)                                                                     \
    SCENARIO(stops_a_pointer_##make) {                                                             \
        check_stopped(make, message);                                                              \
    }

STOPPED(freed_just_now, "double free")
STOPPED(freed_before_others, "double free")
STOPPED(freed_and_overwritten, "double free")
STOPPED(freed_and_trimmed, "double free")
STOPPED(freed_by_another_thread, "double free")
STOPPED(freed_by_a_producer, "double free")
STOPPED(freed_by_a_consumer, "double free")
STOPPED(freed_after_its_thread_ended, "double free")
STOPPED(freed_into_a_warm_cache, "double free")
STOPPED(freed_as_a_survivor, "double free")
STOPPED(interior, "not the start of a live block")
STOPPED(misaligned, "misaligned")
STOPPED(after_forged_header, "not the start of a live block")
STOPPED(in_static_memory, "not a live block")
STOPPED(on_the_stack, "not a live block")
STOPPED(unmapped, "not a live block")
STOPPED(of_a_private_heap, "another heap")

static void allocate_in_handler(int signal) {
    (void)signal;
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        free(block_in_its_tier(sizes[i]));
    mm_trim();
    _exit(42);
}

static void abort_into_handler(void *size) {
    in_thread(free_it, NULL); /* locks are skipped until there has been a thread */
    CHECK(signal(SIGABRT, allocate_in_handler) != SIG_ERR);
    free(freed_just_now((size_t)size));
}

SCENARIO(an_abort_handler_can_allocate) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        CHECK(WEXITSTATUS(in_child(abort_into_handler, (void *)sizes[i]).status) == 42);
}

static void free_twice(void *uses_mm_names) {
    (uses_mm_names ? mm_free : free)(freed_just_now(48));
}

SCENARIO_WITH(standard_names_can_be_told_to_go_on, "MM_ON_ERROR=report") {
    Outcome outcome = in_child(free_twice, NULL);
    CHECK(outcome.status == 0 && strstr(outcome.errors, "free(): double free"));
    CHECK(strchr(outcome.errors, '\n') == outcome.errors + strlen(outcome.errors) - 1);
}

SCENARIO_WITH(mm_names_can_be_told_to_abort, "MM_ON_ERROR=abort") {
    Outcome outcome = in_child(free_twice, "");
    CHECK(has_aborted(&outcome) && strstr(outcome.errors, "mm_free(): double free"));
}

static void overflow_then_free(void *unused) {
    char *p = filled(100 * KIB, 1);
    char *victim = filled(100 * KIB, 1);
    CHECK(victim == p + 100 * KIB + 16);
    memset(launder(p), 'x', 100 * KIB + 8);
    CHECK(mm_heap_check(mm_process_heap()) != 0);
    free(victim);
    (void)unused;
}

SCENARIO(an_overflow_into_a_header_is_found) {
    Outcome outcome = in_child(overflow_then_free, NULL);
    CHECK(has_aborted(&outcome) && strstr(outcome.errors, "mm_heap_check(): damaged header"));
    CHECK(strstr(outcome.errors, "free(): damaged block header"));
}

static void damage_then_resize(void *p) {
    memset(launder((char *)p - 16), 'A', 16);
    launder(realloc(p, 200000));
}

SCENARIO(realloc_names_a_damaged_block) {
    char *p = realloc(filled(70000, 1), 90000);
    CHECK(p && malloc_usable_size(p) >= 90000);
    char address[32];
    (void)snprintf(address, sizeof address, "%p", (void *)p);
    Outcome outcome = in_child(damage_then_resize, p);
    CHECK(has_aborted(&outcome) && strstr(outcome.errors, "realloc(): damaged block header"));
    CHECK(strstr(outcome.errors, address));
}

typedef struct Race {
    void *block;
    size_t started;
    size_t finished;
} Race;

enum { RACES = 3000 };

static void wait_for(const size_t *counter, size_t value) {
    for (int spins = 0; __atomic_load_n(counter, __ATOMIC_ACQUIRE) != value; spins++)
        if (spins > 1000)
            sched_yield();
}

static void *race_to_free(void *argument) {
    Race *race = argument;
    for (size_t round = 1; round <= RACES; round++) {
        wait_for(&race->started, round);
        mm_free(race->block);
        __atomic_store_n(&race->finished, round, __ATOMIC_RELEASE);
    }
    return NULL;
}

/* Two frees at one instant may both return. The block still must not be handed out twice. */
SCENARIO(racing_frees_never_hand_a_block_out_twice) {
    int saved_stderr = dup(STDERR_FILENO);
    CHECK(freopen("/dev/null", "w", stderr));
    Race race = {0};
    pthread_t rival = start_thread(race_to_free, &race);
    size_t *held[RACES][3];
    for (size_t round = 1; round <= RACES; round++) {
        size_t size = sizes[round % 3];
        race.block = mm_malloc(size);
        __atomic_store_n(&race.started, round, __ATOMIC_RELEASE);
        for (size_t delay = round * 7 % 500; delay > 0; delay--)
            launder_size(delay);
        mm_free(race.block);
        wait_for(&race.finished, round);
        for (size_t i = 0; i < 3; i++) {
            held[round - 1][i] = mm_malloc(size);
            *held[round - 1][i] = round * 3 + i;
        }
    }
    CHECK(pthread_join(rival, NULL) == 0 && dup2(saved_stderr, STDERR_FILENO) == STDERR_FILENO);
    for (size_t round = 1; round <= RACES; round++)
        for (size_t i = 0; i < 3; i++)
            CHECK(*held[round - 1][i] == round * 3 + i && mm_owns(held[round - 1][i]));
}

static void *allocate_large(void *unused) {
    (void)unused;
    return filled(100000, 1);
}

static void destroy_after_its_record_was_reused(void *by_thread) {
    mm_heap *first = mm_heap_create(0);
    mm_heap_destroy(first);
    mm_heap *second = by_thread ? NULL : mm_heap_create(0);
    char *block = by_thread ? in_thread(allocate_large, NULL)
                            : memset(mm_heap_malloc(second, 100000), 1, 100000);
    mm_heap_destroy(first);
    CHECK(!mm_heap_malloc(first, 1) && is_filled(block, 100000, 1));
}

SCENARIO(a_destroyed_heap_is_not_taken_for_its_successor) {
    void *kinds[] = {NULL, "by a thread"};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        Outcome outcome = in_child(destroy_after_its_record_was_reused, kinds[i]);
        CHECK(outcome.status == 0 && strstr(outcome.errors, "mm_heap_destroy(): not a heap"));
    }
}
