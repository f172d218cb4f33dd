/* The metered build reads this before each of the library's files, so src/ needs no hooks. */
#pragma once

#include "base/lock.h"

HIDDEN bool metered_acquire(Lock *lock, const char *file);
HIDDEN void metered_release(Lock *lock);

#define lock_acquire(lock) metered_acquire(lock, __FILE__)
#define lock_release(lock) metered_release(lock)
