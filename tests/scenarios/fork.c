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

/* Runs for SOAK_SECONDS. RSS is flat if the last third peaks no higher than the first, give or take
 * a tenth and a few huge pages. */
UNLISTED_SCENARIO(soak) {
    const char *setting = getenv("SOAK_SECONDS");
    time_t seconds = setting ? strtol(setting, NULL, 10) : 600;
    size_t peaks[3] = {0};
    uint64_t threads_run = 0;
    size_t forks = 0;
    for (time_t start = time(NULL), now = start; now < start + seconds; now = time(NULL)) {
        Stress stresses[8];
        pthread_t threads[8];
        size_t count = 1 + forks % COUNT_OF(threads);
        for (size_t i = 0; i < count; i++) {
            stresses[i] = (Stress){++threads_run, 1000 << (i % 6)};
            threads[i] = start_thread(stress_run, &stresses[i]);
        }
        fork_and_check();
        forks++;
        for (size_t i = 0; i < count; i++)
            CHECK(pthread_join(threads[i], NULL) == 0);
        size_t *peak = &peaks[(now - start) * 3 / seconds];
        *peak = resident_bytes() > *peak ? resident_bytes() : *peak;
    }
    stress_finish();
    printf("%zu threads, %zu forks; highest RSS in each third: %zu, %zu, %zu KiB\n",
           (size_t)threads_run, forks, peaks[0] / KIB, peaks[1] / KIB, peaks[2] / KIB);
    CHECK(fflush(stdout) == 0);
    CHECK_AT_MOST(peaks[2], peaks[0] + peaks[0] / 10 + 6 * MIB);
}
