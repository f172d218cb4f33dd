/* The one thread of libmm's, with MM_BACKGROUND=on. It is a clock for retention.c, so that
 * memory lapses with no call. It ends with the thread that started it, so it never keeps a
 * process alive; calls then look at the clock again. */
#pragma once

#include "base/lock.h"

#define BACKGROUND_NAME "libmm"

extern Event background_wake_up HIDDEN;

/* At start-up, and again in each child of fork. If it fails, the program runs on without it.
 * The thread calls `after_work` with no lock held: emptying a cache may have shown a fault. */
void background_start(void (*after_work)(void));
