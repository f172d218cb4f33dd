/* The process heap's figures, before and after giving memory back. */
#include <mm.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void show(const char *moment) {
    mm_stats stats;
    mm_get_stats(&stats, sizeof stats);
    printf("%-9s %zu MiB live, %zu MiB retained\n", moment, stats.live_bytes >> 20,
           stats.retained_bytes >> 20);
}

int main(void) {
    free(memset(malloc(8500000), 1, 8500000));
    show("once:");
    char *buffer = memset(malloc(8500000), 1, 8500000);
    show("again:");
    free(buffer);
    show("freed:");
    mm_trim();
    show("trimmed:");
    return 0;
}
