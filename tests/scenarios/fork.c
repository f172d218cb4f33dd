/* fork at the worst moments. A deadlock ends in the alarm of in_child or of the test. */
#include <time.h>

#include "scenarios/stress.h"

static void *allocate_every_size(void *unused) {
    for (size_t size = 1; size <= 40 * MIB; size += size / 2 + 1) {
        char *p = malloc(size);
        CHECK(p);
        p[0] = p[size - 1] = 1;
        free(p);
    }
    return unused;
}

static void use_the_heap_as_a_child(void *unused) {
    allocate_every_size(unused);
    stress_finish();
    /* The emulator cannot start threads in a child of a threaded process. */
    if (!getenv("EMULATED"))
        in_thread(allocate_every_size, NULL);
    mm_trim();
    CHECK_HEAP();
}

static void fork_and_check(void) {
    Outcome outcome = in_child(use_the_heap_as_a_child, NULL);
    if (outcome.status != 0)
        fail(__FILE__, __LINE__, outcome.errors);
}

static void fork_among(void *(*first)(void *), void *(*second)(void *), int forks) {
    Stress stresses[] = {{1, SIZE_MAX}, {2, SIZE_MAX}};
    pthread_t threads[] = {start_thread(first, &stresses[0]), start_thread(second, &stresses[1])};
    for (int i = 0; i < forks; i++)
        fork_and_check();
    stress_stop();
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

SCENARIO(fork_while_threads_allocate) {
    fork_among(stress_run, stress_run, 15);
}

static void *read_lines(void *unused) {
    static char text[] = "a line that makes getline allocate while it holds the stream's lock\n";
    FILE *stream = fmemopen(text, sizeof text - 1, "r");
    CHECK(stream);
    while (!stress_is_stopped()) {
        char *line = malloc(70000);
        size_t capacity = 1;
        CHECK(getline(&line, &capacity, stream) > 0 && fseek(stream, 0, SEEK_SET) == 0);
        free(line);
    }
    return unused;
}

static void *flush_all_streams(void *unused) {
    while (!stress_is_stopped())
        CHECK(fflush(NULL) == 0);
    return unused;
}

SCENARIO(fork_while_threads_use_streams) {
    fork_among(read_lines, flush_all_streams, 60);
}

static void allocating_handler(void) {
    free(filled(100, 1));
    free(filled(100 * KIB, 1));
}

static void handler_that_waits_for_a_thread(void) {
    in_thread(allocate_every_size, NULL);
}

/* This runs before main and before any constructor but libmm's. */
static void register_handlers(int argc, char **argv) {
    if (argc < 2 || strcmp(argv[1], "fork_handlers_allocate") != 0)
        return;
    pthread_atfork(handler_that_waits_for_a_thread, NULL, NULL);
    for (int i = 0; i < 60; i++)
        pthread_atfork(allocating_handler, allocating_handler, allocating_handler);
}

__attribute__((used,
               section(".preinit_array"))) static void (*const early)(int,
                                                                      char **) = register_handlers;

SCENARIO(fork_handlers_allocate) {
    fork_among(stress_run, stress_run, 8);
}

static void run_threads_and_fork(size_t count, uint64_t seed) {
    Stress stresses[8];
    pthread_t threads[8];
    for (size_t i = 0; i < count; i++) {
        stresses[i] = (Stress){seed * COUNT_OF(threads) + i, 1000 << (i % 6)};
        threads[i] = start_thread(stress_run, &stresses[i]);
    }
    fork_and_check();
    for (size_t i = 0; i < count; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

/* Runs for SOAK_SECONDS, in five parts. The first warms up. RSS is flat if its mean in the last is
 * within a tenth of that in the second. */
UNLISTED_SCENARIO(soak) {
    const char *setting = getenv("SOAK_SECONDS");
    time_t seconds = setting ? strtol(setting, NULL, 10) : 600;
    size_t means[5];
    size_t forks = 0;
    for (size_t part = 0; part < COUNT_OF(means); part++) {
        size_t sum = 0;
        size_t samples = 0;
        time_t end = time(NULL) + seconds / (time_t)COUNT_OF(means);
        do {
            run_threads_and_fork(1 + forks % 8, forks);
            forks++;
            sum += resident_bytes();
            samples++;
        } while (time(NULL) < end);
        means[part] = sum / samples;
        dprintf(STDOUT_FILENO, "after %zu forks, mean RSS %zu KiB\n", forks, means[part] / KIB);
    }
    stress_finish();
    CHECK_AT_MOST(means[4], means[1] + means[1] / 10);
}
