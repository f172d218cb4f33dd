/* An output path from the environment, and the file name that it stands for in this process. */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "io/parse.h"

typedef struct OutputPath {
    const char *pattern; /* absolute, inside `entry`; NULL when no path is set */
    size_t length;
    pid_t owner; /* the process that writes the plain path */
    char *entry;
} OutputPath;

/* The buffer is apart, so that asking whether a path is set touches no page of its own. */
#define DEFINE_OUTPUT_PATH(name)                                                                   \
    static char name##_entry[PATH_MAX];                                                            \
    OutputPath name = {.entry = name##_entry}

/* Takes `value` as the path, and replaces the environment's entry with "NAME=/absolute/path%Ppid".
 * That marker tells a child that the plain path is not its own, wherever it runs.
 * Returns false when the path is too long. */
bool path_adopt(OutputPath *path, const char *name, Text value, char **environment_entry);

/* Expands %p, then appends ".pid" in a child and `suffix`. Returns false when that is too long. */
bool path_expand(const OutputPath *path, const char *suffix, char name[PATH_MAX]);

/* Only expands %p, since children share a folder. It leaves room for a file's name. */
bool path_expand_folder(const OutputPath *path, char name[PATH_MAX]);
