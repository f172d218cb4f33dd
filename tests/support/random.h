/* A small seeded generator, so that every run of a test or benchmark makes the same calls. */
#pragma once

#include <stddef.h>
#include <stdint.h>

typedef struct Random {
    uint64_t state;
} Random;

static inline Random random_seeded(uint64_t seed) {
    return (Random){seed * 0x9e3779b97f4a7c15ULL + 1};
}

static inline uint32_t random_next(Random *random) {
    random->state = random->state * 6364136223846793005ULL + 1442695040888963407ULL;
    return (uint32_t)(random->state >> 32);
}

static inline size_t random_below(Random *random, size_t bound) {
    return (size_t)((uint64_t)random_next(random) * bound >> 32);
}

/* From low to high, both included. */
static inline size_t random_between(Random *random, size_t low, size_t high) {
    return low + random_below(random, high - low + 1);
}

/* Each doubling from `low` up is as likely as the next, as with the sizes in real programs. */
static inline size_t random_size(Random *random, size_t low, unsigned doublings) {
    size_t from = low << random_below(random, doublings);
    return random_between(random, from, 2 * from);
}
