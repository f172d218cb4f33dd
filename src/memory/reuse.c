#include "memory/reuse.h"

#include "memory/kernel.h"

/* A program whose cycle is longer spends little of it on page faults. */
#define PERIOD_MILLISECONDS 3000

Reuse reuse;

static bool period_is_long_over(void) {
    return kernel_milliseconds() >= LOAD(reuse.period_end) + PERIOD_MILLISECONDS;
}

static void add(size_t *sum, size_t bytes) {
    STORE(*sum, LOAD(*sum) + bytes);
}

void reuse_note_release(size_t bytes) {
    add(&reuse.released, bytes);
    add(&reuse.released_in_period, bytes);
}

bool reuse_note_growth(size_t bytes) {
    size_t released = LOAD(reuse.released);
    if (released == 0 || bytes == 0 || period_is_long_over())
        return false;
    bytes = min_size(bytes, released);
    STORE(reuse.released, released - bytes);
    add(&reuse.learned, bytes);
    add(&reuse.learned_in_period, bytes);
    return true;
}

void reuse_note_level(size_t level) {
    if (level < LOAD(reuse.lowest))
        STORE(reuse.lowest, level);
    if (level > LOAD(reuse.highest))
        STORE(reuse.highest, level);
}

void reuse_begin_period(size_t level) {
    STORE(reuse.lowest, level);
    STORE(reuse.highest, level);
    STORE(reuse.period_end, kernel_milliseconds() + PERIOD_MILLISECONDS);
}

uint64_t reuse_milliseconds_left(void) {
    return excess(LOAD(reuse.period_end), kernel_milliseconds());
}

size_t reuse_end_period(void) {
    /* With no call for a whole period, nothing was needed in it. */
    if (period_is_long_over())
        reuse_forget();
    size_t needed = excess(LOAD(reuse.highest), LOAD(reuse.lowest)) + LOAD(reuse.learned_in_period);
    STORE(reuse.learned, min_size(LOAD(reuse.learned), needed));
    STORE(reuse.released, min_size(LOAD(reuse.released), LOAD(reuse.released_in_period)));
    STORE(reuse.learned_in_period, 0);
    STORE(reuse.released_in_period, 0);
    STORE(reuse.period_end, 0);
    return LOAD(reuse.lowest);
}

void reuse_forget(void) {
    STORE(reuse.learned, 0);
    STORE(reuse.released, 0);
}
