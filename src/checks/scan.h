/* Decides what has become of each live block, with the other threads stopped. */
#pragma once

#include "checks/graph.h"

/* What has brought the search about: a call or a signal. */
typedef struct Occasion {
    const void *function; /* that the program has called, such as exit */
    void *context;        /* of a signal's handler */
    bool program_goes_on;
} Occasion;

typedef struct Outcome {
    bool knows_roots; /* if not, every block counts as reached */
    size_t threads_missed;
} Outcome;

/* False when there is no memory. Call this during own work, with no lock held. */
bool scan_for_leaks(Graph *graph, Outcome *outcome, Occasion occasion);
