/* Reads the files of /proc without allocating. */
#pragma once

#include "base/common.h"

/* Ends the text with a 0, and returns its length: 0 if it cannot be read. */
size_t small_file_read(const char *path, char *buffer, size_t capacity);
