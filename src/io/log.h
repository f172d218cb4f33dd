/* Where messages and reports go: MM_LOG's file, or else stderr. Nothing here allocates. */
#pragma once

#include "io/path.h"
#include "io/writer.h"

extern OutputPath log_path;
extern bool log_uses_stdout;

/* One line, "libmm: program[pid]: ...", in one write. Leaves errno alone. */
void log_message(const char *format, ...) PRINTF_LIKE(1);

/* Starts such a line in a report. */
void log_prefix(Writer *writer);

/* Keeps a copy of stderr, because programs close it or reuse its number before they exit, and
 * notes the process id, so that a report needs only write. Call it again in a child. */
void log_prepare_for_exit(void);

/* From now on, this thread's output goes to that copy. */
void log_enter_exit(void);

typedef struct Destination {
    int fd; /* -1 when there is nowhere to write */
    bool is_file;
} Destination;

Destination log_open(void);
void log_close(Destination destination);
