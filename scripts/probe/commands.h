/* What the probe can do with a process. */
#pragma once

#include <sys/types.h>

/* The figures that libmm keeps, as mm_get_stats has them. */
void put_counts(void);

void put_settings(void);

/* What each resident page of the heaps holds. Without the kernel's page map, for which `page_map`
 * is negative, each page that has been used counts as resident. */
void put_pages(int page_map);

/* Has each thread look at the beacon within a few calls, and wakes the background thread, if this
 * is its id. */
void nudge(pid_t background);
