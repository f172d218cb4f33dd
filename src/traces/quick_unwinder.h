/* libunwind, where it is installed. It remembers each frame's rule, and so is some twenty times
 * faster than glibc's backtrace on stacks that recur. */
#pragma once

#include <sys/single_threaded.h>

#include "base/options.h"

/* It takes the loader's lock, which another thread may hold for long. Samples are too few to be
 * worth that risk. */
static inline bool quick_unwinder_is_wanted(void) {
    return options_trace_every_block() || (recording_path.pattern && __libc_single_threaded);
}

/* The first is for a constructor, and the second for where the loader may be used. */
void quick_unwinder_prepare(void);
void quick_unwinder_load(void);

/* As backtrace, but 0 if the caller has to use that instead. */
size_t quick_unwind(void **frames, size_t capacity);
