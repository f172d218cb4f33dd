/* Decides what has become of each live block, with the other threads stopped. */
#pragma once

#include "checks/graph.h"

typedef struct Outcome {
    bool knows_roots; /* if not, every block counts as reached */
    size_t threads_missed;
} Outcome;

/* For the end of the process: `exit_function` is the one that the program has called. False when
 * there is no memory. Call this during own work, with no lock held. */
bool scan_for_leaks(Graph *graph, Outcome *outcome, const void *exit_function);
