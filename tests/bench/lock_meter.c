/* Each thread has a clock that runs only while it is on a CPU and not paused. The kernel's count of
 * CPU time takes a system call to read, so short laps are timed by the wall clock. */
#include "bench/lock_meter.h"

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define MOST_LOCKS 65536

/* All times are in nanoseconds. To leave the CPU and come back takes longer than this. */
#define SHORT_LAP 4000

/* So long a hold has probably been in the kernel. */
#define LONG_HOLD 10000

typedef struct Clock {
    int64_t time;
    int64_t excluded; /* CPU time that is not in `time`, and not yet in a record */
    int64_t lap_start;
    int64_t wall_at_check;
    int64_t cpu_at_check;
    unsigned pauses;
} Clock;

typedef struct Record {
    _Alignas(64) const void *lock;
    const char *file;
    const Clock *holder;
    int64_t acquired_at;
    int64_t acquisitions;
    int64_t held;
    int64_t held_long;
    int64_t excluded; /* only the sum means anything; it is here to need no atomics */
} Record;

static THREAD_LOCAL Clock own;
static Record records[MOST_LOCKS];
static bool is_on;
static int64_t lap_cost;
static int64_t cpu_at_start;

static int64_t read_clock(clockid_t id) {
    struct timespec now;
    clock_gettime(id, &now);
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

static int64_t lesser(int64_t a, int64_t b) {
    return a < b ? a : b;
}

/* Returns this thread's CPU time since the last call. */
static int64_t lap(void) {
    int64_t start = own.lap_start;
    int64_t end = own.lap_start = read_clock(CLOCK_MONOTONIC);
    if (end - start < SHORT_LAP)
        return end - start;
    /* The other laps since the last check were short, so they were all on the CPU. */
    int64_t cpu = read_clock(CLOCK_THREAD_CPUTIME_ID);
    int64_t on_cpu = cpu - own.cpu_at_check - (start - own.wall_at_check);
    own.cpu_at_check = cpu;
    own.lap_start = own.wall_at_check = read_clock(CLOCK_MONOTONIC);
    own.excluded += lesser(own.lap_start - end, SHORT_LAP);
    return on_cpu < 0 ? 0 : lesser(on_cpu, end - start);
}

NOINLINE void meter_pause(void) {
    if (own.pauses++ == 0 && LOAD(is_on)) {
        own.time += lap() - lap_cost;
        own.excluded += lap_cost;
    }
}

NOINLINE void meter_resume(void) {
    if (--own.pauses == 0 && LOAD(is_on)) {
        int64_t paused = lap();
        own.excluded += paused;
    }
}

static Record *record_of(const void *lock) {
    for (size_t probe = 0; probe < MOST_LOCKS; probe++) {
        Record *record = &records[(hash_word((uintptr_t)lock) + probe) % MOST_LOCKS];
        if (!LOAD(record->lock))
            __sync_bool_compare_and_swap(&record->lock, NULL, lock);
        if (LOAD(record->lock) == lock)
            return record;
    }
    abort();
}

void meter_acquired(const void *lock, const char *file) {
    if (!LOAD(is_on))
        return;
    Record *record = record_of(lock);
    record->file = file;
    record->holder = &own;
    record->acquired_at = own.time;
    record->acquisitions++;
}

void meter_releasing(const void *lock) {
    Record *record = LOAD(is_on) ? record_of(lock) : NULL;
    if (!record || record->holder != &own)
        return;
    int64_t held = own.time - record->acquired_at;
    record->holder = NULL;
    record->held += held;
    record->held_long += held > LONG_HOLD ? held : 0;
    record->excluded += own.excluded;
    own.excluded = 0;
}

/* What the clock gains from a resume to a pause with nothing between. */
static int64_t measure_lap_cost(void) {
    enum { BATCHES = 50, LAPS = 200 };
    int64_t least = INT64_MAX;
    meter_pause();
    for (int batch = 0; batch < BATCHES; batch++) {
        int64_t before = own.time;
        for (int i = 0; i < LAPS; i++) {
            meter_resume();
            meter_pause();
        }
        least = lesser(least, own.time - before);
    }
    meter_resume();
    own.excluded = 0;
    return least / LAPS;
}

void meter_start(void) {
    STORE(is_on, true);
    lap_cost = measure_lap_cost();
    cpu_at_start = read_clock(CLOCK_PROCESS_CPUTIME_ID);
}

static int hottest_first(const void *a, const void *b) {
    int64_t first = ((const Record *)a)->held, second = ((const Record *)b)->held;
    return (first < second) - (first > second);
}

void meter_report(size_t calls) {
    STORE(is_on, false);
    int64_t cpu = read_clock(CLOCK_PROCESS_CPUTIME_ID) - cpu_at_start;
    size_t count = 0;
    for (const Record *record = records; record < records + MOST_LOCKS; record++) {
        cpu -= record->excluded;
        if (record->acquisitions > 0)
            records[count++] = *record;
    }
    qsort(records, count, sizeof(Record), hottest_first);
    puts("lock\tacquisitions\tper 1000 calls\tmean ns\t% in long holds\tceiling");
    for (const Record *record = records; record < records + count; record++) {
        double held = record->held > 0 ? (double)record->held : 1;
        double times = (double)record->acquisitions;
        meter_print_name(record->lock, record->file);
        printf("\t%.0f\t%.3f\t%.0f\t%.0f\t%.1f\n", times, 1000 * times / (double)calls,
               held / times, 100 * (double)record->held_long / held, (double)cpu / held);
    }
}
