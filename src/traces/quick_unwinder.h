/* libunwind, where it is installed. It remembers each frame's rule, and so is some twenty times
 * faster than glibc's backtrace on stacks that recur. */
#pragma once

#include "base/common.h"

/* The first is for a constructor, and the second for where the loader may be used. */
void quick_unwinder_prepare(void);
void quick_unwinder_load(void);

/* As backtrace, but 0 if that has to be used instead. `caller` has called the allocator. */
size_t quick_unwind(void **frames, size_t capacity, const void *caller);
