/* The memory through which the program can reach blocks: every writable mapping, less libmm's own
 * and the dead parts of stacks. That covers globals, thread-local data and thread-specific keys.
 * The kernel holds a few pointers too. */
#pragma once

#include "base/common.h"

/* The other threads are stopped, and own_memory's lock is held. `library` is libmm's own data.
 * False if the list of mappings cannot be read. */
bool roots_visit(Span library, void (*visit)(Span memory, void *context), void *context);
