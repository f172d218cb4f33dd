/* Keeps a mistyped command line from destroying a file. */
#pragma once

#include "io/parse.h"

/* Why the file should not be replaced by one that starts with `signature`, or NULL. */
const char *precious_to_replace(const char *path, Text signature);

/* Why text should not be appended to it, or NULL. */
const char *precious_to_append(const char *path);
