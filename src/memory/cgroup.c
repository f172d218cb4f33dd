#include "memory/cgroup.h"

#include <string.h>

#include "io/parse.h"
#include "io/small_file.h"

#define LONGEST_TEXT 1024

/* A container may see only the end of its cgroup's path, so the walk goes on past missing files. */
static size_t lowest_limit(const char *mount, const char *hierarchy, Text group, const char *file) {
    char path[LONGEST_TEXT];
    size_t lowest = SIZE_MAX;
    if (strlen(mount) + strlen(hierarchy) + group.length + strlen(file) >= sizeof path)
        return lowest;
    char *root_end = stpcpy(stpcpy(path, mount), hierarchy);
    char *end = mempcpy(root_end, group.start, group.length > 1 ? group.length : 0);
    for (; end; end = memrchr(root_end, '/', (size_t)(end - root_end))) {
        char text[32];
        size_t limit;
        stpcpy(end, file);
        if (small_file_read(path, text, sizeof text) && parse_count(text_trimmed(text), &limit))
            lowest = min_size(lowest, limit);
    }
    return lowest;
}

static bool lists_memory(const char *controllers, const char *end) {
    for (const char *at = controllers, *comma; at < end; at = comma + 1) {
        comma = memchr(at, ',', (size_t)(end - at)) ?: end;
        if (text_is((Text){at, (size_t)(comma - at)}, "memory"))
            return true;
    }
    return false;
}

/* Each line is "NUMBER:CONTROLLERS:PATH". Version 2 lists none, and has those that 1 does not. */
size_t cgroup_limit_in(const char *membership, const char *mount) {
    Text unified = {NULL, 0};
    for (const char *line = membership, *end; *line; line = end + (*end != '\0')) {
        end = strchrnul(line, '\n');
        const char *first = memchr(line, ':', (size_t)(end - line));
        const char *second = first ? memchr(first + 1, ':', (size_t)(end - first - 1)) : NULL;
        if (!second)
            continue;
        Text group = {second + 1, (size_t)(end - second - 1)};
        if (lists_memory(first + 1, second))
            return lowest_limit(mount, "/memory", group, "/memory.limit_in_bytes");
        unified = second == first + 1 ? group : unified;
    }
    return unified.start ? lowest_limit(mount, "", unified, "/memory.max") : SIZE_MAX;
}

size_t cgroup_limit(void) {
    char membership[2 * LONGEST_TEXT];
    small_file_read("/proc/self/cgroup", membership, sizeof membership);
    return cgroup_limit_in(membership, "/sys/fs/cgroup");
}
