/* The one thread of libmm's, with MM_BACKGROUND=on. It faults pages in ahead of the slabs, and
 * releases what has lain unused. It ends with the thread that started it, so it never keeps a
 * process alive; calls then keep the bound again. */
#pragma once

/* At start-up, and again in each child of fork. If it fails, the program runs on without it.
 * The thread calls `after_work` with no lock held: emptying a cache may have shown a fault. */
void background_start(void (*after_work)(void));

/* It rests during a fork, or the child would have to give up the heap that it was working on. */
void background_before_fork(void);
void background_after_fork_in_parent(void);
