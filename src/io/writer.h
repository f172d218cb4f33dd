/* Buffered output to a descriptor that never allocates, unlike stdio. */
#pragma once

#include <stdarg.h>
#include <stdio.h>

#include "base/common.h"

typedef struct Writer {
    int fd;
    FILE *stream; /* if not NULL, it takes the place of the descriptor, and may allocate */
    int error;    /* errno of the first write that failed, or 0 */
    size_t length;
    char buffer[2048];
} Writer;

void writer_bytes(Writer *writer, const void *bytes, size_t length);

/* One call prints at most a buffer's worth; the rest is cut off. */
void writer_print(Writer *writer, const char *format, ...) PRINTF_LIKE(2);
void writer_vprint(Writer *writer, const char *format, va_list arguments);

/* Prints a size for people, such as "1.5 MiB", right-aligned in `width` columns. */
void writer_size(Writer *writer, size_t bytes, int width);

/* Leaves errno alone, and is no cancellation point. */
void writer_flush(Writer *writer);
