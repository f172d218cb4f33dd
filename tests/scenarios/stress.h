/* Threads that allocate, resize and free each other's blocks, and verify every byte. */
#pragma once

#include "scenarios/scenario.h"

typedef struct Stress {
    uint64_t seed;
    size_t steps; /* or until stress_stop */
} Stress;

void *stress_run(void *stress);
void stress_stop(void);
bool stress_is_stopped(void);

/* Verifies and frees the blocks that are left. */
void stress_finish(void);
