#include "io/path.h"

#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static pid_t take_marker(Text *value) {
    const char *mark = memrchr(value->start, '%', value->length);
    size_t rest = mark ? value->length - (size_t)(mark - value->start) : 0;
    size_t pid;
    if (rest < 3 || mark[1] != 'P' || !parse_count((Text){mark + 2, rest - 2}, &pid))
        return getpid();
    value->length -= rest;
    return (pid_t)pid;
}

/* Leaves `length` at or past PATH_MAX when the text does not fit. */
static void append(char *buffer, size_t *length, const char *text, size_t text_length) {
    if (*length + text_length < PATH_MAX) {
        memcpy(buffer + *length, text, text_length);
        buffer[*length + text_length] = '\0';
    }
    *length += text_length;
}

static void append_pid(char *buffer, size_t *length, const char *prefix, pid_t pid) {
    char text[16];
    append(buffer, length, text, (size_t)snprintf(text, sizeof text, "%s%d", prefix, pid));
}

static void append_working_directory(char *buffer, size_t *length) {
    char directory[PATH_MAX];
    if (!getcwd(directory, sizeof directory))
        return;
    for (const char *c = directory; *c; c++)
        append(buffer, length, *c == '%' ? "%%" : c, *c == '%' ? 2 : 1);
    append(buffer, length, "/", 1);
}

bool path_adopt(OutputPath *path, const char *name, Text value, char **environment_entry) {
    size_t length = 0;
    path->owner = take_marker(&value);
    append(path->entry, &length, name, strlen(name));
    append(path->entry, &length, "=", 1);
    size_t start = length;
    if (*value.start != '/')
        append_working_directory(path->entry, &length);
    append(path->entry, &length, value.start, value.length);
    path->length = length - start;
    append_pid(path->entry, &length, "%P", path->owner);
    if (length >= PATH_MAX)
        return false;
    path->pattern = path->entry + start;
    *environment_entry = path->entry;
    return true;
}

/* A terminal, a pipe or /dev/null is shared with children: there is nothing to overwrite. */
static bool is_stream(const char *name) {
    struct stat status;
    return stat(name, &status) == 0 && (S_ISCHR(status.st_mode) || S_ISFIFO(status.st_mode));
}

/* Returns the length, as append leaves it. */
static size_t expand_escapes(const OutputPath *path, char name[PATH_MAX], bool *names_process) {
    size_t length = 0;
    for (size_t i = 0; i < path->length; i++) {
        const char *rest = path->pattern + i;
        bool is_escape = rest[0] == '%' && i + 1 < path->length;
        if (is_escape && rest[1] == 'p') {
            append_pid(name, &length, "", getpid());
            *names_process = true;
        } else {
            append(name, &length, rest, 1);
        }
        i += is_escape && (rest[1] == 'p' || rest[1] == '%');
    }
    return length;
}

bool path_expand_folder(const OutputPath *path, char name[PATH_MAX]) {
    return expand_escapes(path, name, &(bool){false}) < PATH_MAX - 64;
}

bool path_expand(const OutputPath *path, const char *suffix, char name[PATH_MAX]) {
    bool names_process = false;
    size_t length = expand_escapes(path, name, &names_process);
    if (is_stream(name))
        return length < PATH_MAX;
    if (!names_process && getpid() != path->owner)
        append_pid(name, &length, ".", getpid());
    append(name, &length, suffix, strlen(suffix));
    return length < PATH_MAX;
}
