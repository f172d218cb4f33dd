/* The one thread of libmm's, with MM_BACKGROUND=on. It faults pages in ahead of the slabs, and
 * releases what has lain unused. It ends with the thread that started it, so it never keeps a
 * process alive; calls then keep the bound again. */
#pragma once

/* At start-up, and again in each child of fork. If it fails, the program runs on without it. */
void background_start(void);
