/* A short cut past glibc's backtrace, for stacks of ordinary compiled functions on x86-64. It
 * follows two registers instead of all, remembers each frame's rule, and takes no lock. */
#pragma once

#include <dlfcn.h>

#include "base/common.h"

#if defined(__x86_64__) && defined(DLFO_EH_SEGMENT_TYPE)
#define HAS_PLAIN_FRAMES 1
#else
#define HAS_PLAIN_FRAMES 0
#endif

typedef struct Unwound {
    size_t count;
    bool is_whole; /* or the last frame is not plain, such as a signal's or one without tables */
} Unwound;

/* As backtrace. */
Unwound plain_frames_unwind(void **frames, size_t capacity);
