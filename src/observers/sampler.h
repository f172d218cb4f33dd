/* Chooses the allocations that the profile records, and what each one stands for.
 *
 * A thread's allocated bytes are cut into intervals, and one random byte of each is chosen; the
 * block that holds it stands for the whole interval. That is unbiased, and varies far less than
 * choosing bytes independently. A block as large as an interval is always recorded, as itself. */
#pragma once

#include "base/common.h"

typedef struct Sampler {
    size_t until_chosen; /* bytes before the chosen one */
    size_t after_chosen; /* bytes from it to the end of its interval */
    size_t interval;
    uint64_t random;
} Sampler;

extern THREAD_LOCAL Sampler sampler;

/* Whether an allocation need not be recorded; and how such a one is accounted for. */
static inline bool sampler_would_skip(size_t size) {
    return size < sampler.until_chosen && size < sampler.interval;
}

static inline void sampler_skip(size_t size) {
    sampler.until_chosen -= size;
}

/* How many bytes this allocation stands for; 0 if it is not recorded. The size is not 0. */
size_t sampler_weigh(size_t size);

void sampler_note_depth(size_t frames);
size_t sampler_current_interval(void);
