#include "scenarios/stress.h"

enum { SHARED = 2048, OWN = 256 };

typedef struct Stamped {
    size_t size;
    unsigned char bytes[];
} Stamped;

static Stamped *shared[SHARED];
static bool stopped;

static size_t pick_size(Random *random) {
    size_t roll = random_below(random, 1000);
    return sizeof(Stamped) + random_size(random, 4, roll < 900 ? 8 : roll < 999 ? 13 : 18);
}

static Stamped *stamp(Stamped *block, size_t size) {
    CHECK(block && mm_usable_size(block) >= size);
    block->size = size;
    memset(block->bytes, (int)size, size - sizeof *block);
    return block;
}

static void verify(const Stamped *block, size_t size) {
    CHECK(is_filled(block->bytes, size - sizeof *block, (int)block->size));
}

static void retire(Stamped *block) {
    if (block)
        verify(block, block->size);
    mm_free(block);
}

static Stamped *replace(Stamped *old, Random *random) {
    size_t size = pick_size(random);
    size_t how = random_below(random, 8);
    if (old && how == 0) {
        Stamped *block = mm_realloc(old, size);
        CHECK(block);
        verify(block, size < block->size ? size : block->size);
        return stamp(block, size);
    }
    retire(old);
    if (how == 1) {
        Stamped *block = mm_calloc(1, size);
        CHECK(block && is_filled(block, size, 0));
        return stamp(block, size);
    }
    size_t alignment = how == 2 ? (size_t)16 << random_below(random, 9) : 16;
    Stamped *block = mm_aligned_alloc(alignment, size);
    CHECK((uintptr_t)block % alignment == 0);
    return stamp(block, size);
}

void *stress_run(void *argument) {
    const Stress *stress = argument;
    Random random = random_seeded(stress->seed);
    Stamped *own[OWN] = {0};
    for (size_t step = 0; step < stress->steps && !stress_is_stopped(); step++) {
        Stamped **block = &own[random_below(&random, OWN)];
        *block = replace(*block, &random);
        if (random_below(&random, 3) == 0)
            *block = __atomic_exchange_n(&shared[random_below(&random, SHARED)], *block,
                                         __ATOMIC_ACQ_REL);
    }
    /* Half of them outlive the thread. */
    for (size_t i = 0; i < OWN; i++)
        retire(i % 2 ? own[i]
                     : __atomic_exchange_n(&shared[random_below(&random, SHARED)], own[i],
                                           __ATOMIC_ACQ_REL));
    return NULL;
}

bool stress_is_stopped(void) {
    return __atomic_load_n(&stopped, __ATOMIC_RELAXED);
}

void stress_stop(void) {
    __atomic_store_n(&stopped, true, __ATOMIC_RELAXED);
}

void stress_finish(void) {
    for (size_t i = 0; i < SHARED; i++)
        retire(__atomic_exchange_n(&shared[i], NULL, __ATOMIC_ACQ_REL));
}
