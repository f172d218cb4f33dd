/* A short cut past glibc's backtrace, for stacks of ordinary compiled functions on x86-64. It
 * follows two registers instead of all, remembers each frame's rule, and takes no lock. */
#pragma once

#include "base/common.h"

#if defined(__x86_64__)
#define HAS_PLAIN_FRAMES LIBC_FINDS_OBJECTS
#else
#define HAS_PLAIN_FRAMES false
#endif

typedef struct Unwound {
    size_t count;
    bool is_whole; /* or the last frame is not plain, such as a signal's or one without tables */
} Unwound;

/* As backtrace. */
Unwound plain_frames_unwind(void **frames, size_t capacity);
