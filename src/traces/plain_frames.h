/* A short cut past glibc's backtrace, for stacks of ordinary compiled functions on x86-64. It
 * follows two registers instead of all, remembers each frame's rule, and takes no lock. */
#pragma once

#include "base/common.h"

/* As backtrace; but 0 if any frame is not plain, such as a signal's or one without tables. */
size_t plain_frames_unwind(void **frames, size_t capacity);
