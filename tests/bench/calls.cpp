// One kind of call at a time: `calls KIND SIZE` prints the seconds that one block costs, from its
// allocation to its free. The clock is the process's CPU time, which stands still between turns.
#include <algorithm>
#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <malloc.h>
#include <thread>

#include "support/random.h"

namespace {

constexpr double SECONDS = 0.04;
constexpr size_t STEPS = 2000;
// More would measure when an allocator gives memory back, which the patterns do.
constexpr size_t MOST_LIVE_BYTES = size_t{32} << 20;

size_t size;
Random generator = random_seeded(1);
void *blocks[STEPS];

inline void *touched(void *p) {
    *static_cast<volatile char *>(p) = 1;
    return p;
}

inline size_t upper_half() {
    return random_between(&generator, size / 2 + 1, size);
}

template <typename Step> size_t repeat(size_t count, Step step) {
    for (size_t i = 0; i < count; i++)
        step(i);
    return count;
}

size_t pair() {
    return repeat(STEPS, [](size_t) { free(touched(malloc(size))); });
}

size_t burst() {
    size_t count = std::min(STEPS, MOST_LIVE_BYTES / size);
    repeat(count, [](size_t i) { blocks[i] = touched(malloc(size)); });
    return repeat(count, [](size_t i) { free(blocks[i]); });
}

template <typename Allocate> size_t churn_with(Allocate allocate) {
    size_t live = std::min(size_t{512}, MOST_LIVE_BYTES / size);
    return repeat(STEPS, [=](size_t) {
        void *&block = blocks[random_below(&generator, live)];
        free(block);
        block = touched(allocate(upper_half()));
    });
}

size_t churn() {
    return churn_with([](size_t bytes) { return malloc(bytes); });
}

template <size_t Alignment> size_t aligned() {
    return churn_with([](size_t bytes) {
        void *p = nullptr;
        return posix_memalign(&p, Alignment, bytes) == 0 ? p : nullptr;
    });
}

size_t zeroed() {
    return repeat(STEPS / 10, [](size_t) { free(touched(calloc(1, size))); });
}

size_t doubling() {
    return repeat(STEPS / 10, [](size_t) {
        void *p = nullptr;
        for (size_t bytes = 16; bytes <= size; bytes *= 2)
            p = touched(realloc(p, bytes));
        free(p);
    });
}

size_t appending() {
    return repeat(STEPS / 10, [](size_t) {
        void *p = nullptr;
        for (size_t step = 1; step <= 16; step++)
            p = touched(realloc(p, step * size / 16));
        free(p);
    });
}

size_t resizing() {
    return repeat(STEPS, [](size_t) {
        void *&block = blocks[random_below(&generator, 50)];
        block = touched(realloc(block, random_between(&generator, 1, size)));
    });
}

size_t shrinking() {
    return repeat(STEPS, [](size_t) {
        free(realloc(touched(malloc(size)), random_between(&generator, 100, 500)));
    });
}

// Here the figure is for a whole job, beside a steady heap.
size_t trimmed_job() {
    for (static size_t kept; kept < 10000; kept++)
        touched(malloc(upper_half()));
    repeat(40, [](size_t i) { blocks[i] = touched(malloc(random_between(&generator, 1, size))); });
    repeat(40, [](size_t i) { free(blocks[i]); });
    malloc_trim(0);
    return 1;
}

size_t usable_size() {
    for (size_t i = 0; i < 512 && !blocks[511]; i++)
        blocks[i] = malloc(upper_half());
    return repeat(STEPS, [](size_t i) {
        if (malloc_usable_size(blocks[i % 512]) <= size / 2)
            abort();
    });
}

size_t free_null() {
    return repeat(STEPS, [](size_t i) { free(blocks[i]); });
}

size_t new_delete() {
    return repeat(STEPS, [](size_t) { operator delete(touched(operator new(size)), size); });
}

constexpr size_t QUEUED = 8, BATCH = 256;
void *queue[QUEUED][BATCH];
alignas(128) std::atomic<size_t> produced;
alignas(128) std::atomic<size_t> consumed;

void consume() {
    for (size_t batch = 0;; consumed = ++batch) {
        while (produced == batch)
            std::this_thread::yield();
        for (void *p : queue[batch % QUEUED])
            free(p);
    }
}

size_t handed_over() {
    if (produced == 0)
        std::thread(consume).detach();
    while (produced - consumed == QUEUED)
        std::this_thread::yield();
    for (void *&p : queue[produced % QUEUED])
        p = touched(malloc(random_between(&generator, size / 4, size)));
    produced++;
    return BATCH;
}

// Here the figure is for a whole thread.
size_t short_thread() {
    std::thread([] {
        repeat(200,
               [](size_t i) { blocks[i] = touched(malloc(random_between(&generator, 1, size))); });
        repeat(200, [](size_t i) { free(blocks[i]); });
    }).join();
    return 1;
}

double cpu_seconds() {
    timespec now{};
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return static_cast<double>(now.tv_sec) + static_cast<double>(now.tv_nsec) / 1e9;
}

// The batches grow until reading the clock no longer counts.
double seconds_each(size_t (*kind)(), double duration) {
    double start = cpu_seconds(), elapsed = 0;
    size_t count = 0;
    for (size_t batches = 1; elapsed < duration; batches += elapsed < duration / 32 ? batches : 0) {
        for (size_t i = 0; i < batches; i++)
            count += kind();
        elapsed = cpu_seconds() - start;
    }
    return elapsed / static_cast<double>(count);
}

const struct {
    const char *name;
    size_t (*run)();
} kinds[] = {
    {"pair", pair},
    {"burst", burst},
    {"churn", churn},
    {"calloc", zeroed},
    {"aligned-64", aligned<64>},
    {"aligned-page", aligned<4096>},
    {"realloc-doubling", doubling},
    {"realloc-appending", appending},
    {"realloc-resizing", resizing},
    {"realloc-shrinking", shrinking},
    {"trimmed-job", trimmed_job},
    {"usable-size", usable_size},
    {"free-null", free_null},
    {"new-delete", new_delete},
    {"other-thread", handed_over},
    {"short-thread", short_thread},
};

} // namespace

int main(int argc, char **argv) {
    size = argc == 3 ? strtoul(argv[2], nullptr, 10) : 0;
    for (const auto &kind : kinds) {
        if (size > 0 && size <= MOST_LIVE_BYTES && strcmp(argv[1], kind.name) == 0) {
            // Allocators skip their locks in a process that has never had a second thread.
            std::thread([] { free(malloc(1)); }).join();
            seconds_each(kind.run, SECONDS);
            printf("%.4g\n", seconds_each(kind.run, SECONDS));
            _Exit(fflush(stdout) != 0);
        }
    }
    (void)fputs("usage: calls KIND SIZE\n", stderr);
    return 2;
}
