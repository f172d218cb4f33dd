/* libFuzzer on the option parser. The input is an environment, one value for each line. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "options/options.h"
#include "options/paths.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* MM_LOG is left out, because a complaint would create whatever file it named. */
static const char *const names[] = {"MM_MODE",       "MM_FIT",      "MM_FILL",    "MM_RETAIN",
                                    "MM_HUGE_PAGES", "MM_ON_ERROR", "MM_STATS",   "MM_LEAKS",
                                    "MM_PROFILE",    "MM_SNAPSHOT", "MM_AT_PEAK", "MM_SIGNAL",
                                    "MM_LIMIT",      "MM_FAIL",     "MM_SAMPLE"};

static void check_size_round_trip(size_t bytes) {
    char text[32];
    size_t again = 0;
    (void)snprintf(text, sizeof text, "%zu", bytes);
    if (!parse_size(text_trimmed(text), &again) || again != bytes)
        abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    char *environment[COUNT_OF(names) + 1] = {0};
    char *entries[COUNT_OF(names)] = {0};
    for (size_t i = 0; i < COUNT_OF(names) && size > 0; i++) {
        const uint8_t *newline = memchr(data, '\n', size);
        size_t length = newline ? (size_t)(newline - data) : size;
        if (asprintf(&entries[i], "%s=%.*s", names[(i + data[0]) % COUNT_OF(names)],
                     (int)excess(length, 1), data + 1) < 0)
            abort();
        environment[i] = entries[i];
        data += length + (newline != NULL);
        size -= length + (newline != NULL);
    }
    profile_path.pattern = snapshot_path.pattern = NULL;
    options_read(environment);
    check_size_round_trip(options.retain);
    check_size_round_trip(options.limit);
    char name[PATH_MAX];
    if (profile_path.pattern && path_expand(&profile_path, ".peak", name) && name[0] != '/')
        abort();
    for (size_t i = 0; i < COUNT_OF(names); i++)
        free(entries[i]);
    return 0;
}
