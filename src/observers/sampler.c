#include "observers/sampler.h"

#include "threads/thread.h"

/* The interval grows with what the process has allocated so far, and with the square of its stacks'
 * depth, since deep stacks cost more both to unwind and to name: a small program gets a fine
 * profile, and a large one a cheap one. */
#define SHORTEST_INTERVAL (1 * KIB)
#define LONGEST_INTERVAL (512 * KIB)
#define SQUARED_FRAMES_PER_TOTAL 65536
#define DEPTH_SMOOTHING 16
#define DEEPEST_COUNTED 48

/* `locals.to_skip.bytes` counts the bytes before the chosen one. */
static THREAD_LOCAL struct {
    size_t after_chosen; /* bytes from it to the end of its interval */
    size_t interval;
    uint64_t random;
    size_t restarts; /* that it has followed */
} sampler;

static size_t total_weight;
static size_t recent_depths; /* DEPTH_SMOOTHING times their moving average */
static size_t threads_seeded;
static size_t restarts;
static size_t asked_for;

size_t sampler_interval(void) {
    return sampler.interval;
}

void sampler_note_depth(size_t frames) {
    size_t depths = LOAD(recent_depths);
    STORE(recent_depths, depths - depths / DEPTH_SMOOTHING + min_size(frames, DEEPEST_COUNTED));
}

void sampler_restart(size_t interval) {
    STORE(asked_for, interval);
    STORE(total_weight, 0);
    ATOMIC_ADD(restarts, 1);
}

size_t sampler_current_interval(void) {
    size_t fixed = LOAD(asked_for) ?: options.sampling;
    if (fixed > 0)
        return fixed;
    size_t frames = LOAD(recent_depths) / DEPTH_SMOOTHING + 1;
    return clamp_size(LOAD(total_weight) / SQUARED_FRAMES_PER_TOTAL * frames * frames,
                      SHORTEST_INTERVAL, LONGEST_INTERVAL);
}

/* Seeded by the order of the threads, so a single-threaded run can be repeated. */
static size_t random_below(size_t bound) {
    if (sampler.random == 0)
        sampler.random = hash_word(ATOMIC_ADD(threads_seeded, 1));
    sampler.random = sampler.random * 6364136223846793005ULL + 1442695040888963407ULL;
    return (size_t)((sampler.random >> 32) * bound >> 32);
}

static void start_interval(void) {
    sampler.interval = sampler_current_interval();
    size_t offset = random_below(sampler.interval);
    locals.to_skip.bytes += sampler.after_chosen + offset;
    sampler.after_chosen = sampler.interval - offset;
}

size_t sampler_weigh(size_t size) {
    if (sampler.interval == 0 || sampler.restarts != LOAD(restarts)) {
        sampler.restarts = LOAD(restarts);
        locals.to_skip.bytes = sampler.after_chosen = 0;
        start_interval();
    }
    size_t weight = size;
    if (size < sampler.interval) {
        for (weight = 0; locals.to_skip.bytes < size; start_interval())
            weight += sampler.interval;
        locals.to_skip.bytes -= size;
    } else if (size < sampler_current_interval() / 2) {
        /* Blocks like this one never advance the interval, so it has fallen behind. */
        locals.to_skip.bytes = sampler.after_chosen = 0;
        start_interval();
    }
    if (weight > 0)
        ATOMIC_ADD(total_weight, min_size(weight, LONGEST_INTERVAL));
    return weight;
}
