#include "observers/rss.h"

#include <stdlib.h>

#include "io/small_file.h"
#include "memory/kernel.h"

Rss rss_read(void) {
    char text[128];
    char *rest = text;
    small_file_read("/proc/self/statm", text, sizeof text);
    (void)strtoul(rest, &rest, 10); /* the pages that are mapped */
    size_t all = strtoul(rest, &rest, 10);
    return (Rss){all * page_size, strtoul(rest, NULL, 10) * page_size};
}
