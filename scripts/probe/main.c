/* libmm-probe reads libmm's records in another process, for mm-stat and mm-profile. It is built
 * from the library's own headers, so the tools need know no layout and repeat no arithmetic.
 *
 *     libmm-probe counts|pages|nudge MEMORY BEACON OTHER
 *     libmm-probe size TEXT
 *
 * MEMORY is a descriptor of /proc/PID/mem. OTHER is one of its page map, or a thread's id. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "io/parse.h"
#include "scripts/probe/commands.h"
#include "scripts/probe/remote.h"

int main(int argc, char **argv) {
    size_t size;
    if (argc == 3 && strcmp(argv[1], "size") == 0 && parse_size(text_trimmed(argv[2]), &size)) {
        put_number("size", size);
        return 0;
    }
    if (argc != 5)
        return BAD_ARGUMENT;
    remote_open((int)strtol(argv[2], NULL, 10), (const void *)strtoull(argv[3], NULL, 10));
    int other = (int)strtol(argv[4], NULL, 10);
    if (strcmp(argv[1], "nudge") == 0) {
        nudge(other);
        return 0;
    }
    put_counts();
    put_settings();
    if (strcmp(argv[1], "pages") == 0)
        put_pages(other);
    return 0;
}
