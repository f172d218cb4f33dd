/* Walks the longer files and the folders of /proc without allocating. */
#pragma once

#include "base/common.h"

/* Gives the first 127 bytes of each line. False if the file cannot be read to its end. */
bool proc_visit_lines(const char *path, void (*visit)(char *line, void *), void *context);

/* The entries whose names are numbers. */
void proc_visit_numbers(const char *folder, void (*visit)(int number, void *), void *context);
