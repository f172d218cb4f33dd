#include "io/writer.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static void write_to_stream(Writer *writer) {
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    if (fwrite(writer->buffer, 1, writer->length, writer->stream) != writer->length)
        writer->error = errno;
    pthread_setcancelstate(cancel_state, NULL);
    writer->length = 0;
}

void writer_flush(Writer *writer) {
    int saved_errno = errno;
    size_t done = 0;
    if (writer->stream)
        write_to_stream(writer);
    while (done < writer->length && !writer->error) {
        long written = syscall(SYS_write, writer->fd, writer->buffer + done, writer->length - done);
        if (written > 0)
            done += (size_t)written;
        else if (written == 0 || errno != EINTR)
            writer->error = written == 0 ? EIO : errno;
    }
    writer->length = 0;
    errno = saved_errno;
}

void writer_bytes(Writer *writer, const void *bytes, size_t length) {
    for (size_t done = 0; done < length;) {
        if (writer->length == sizeof writer->buffer)
            writer_flush(writer);
        size_t part = min_size(length - done, sizeof writer->buffer - writer->length);
        memcpy(writer->buffer + writer->length, (const char *)bytes + done, part);
        writer->length += part;
        done += part;
    }
}

void writer_vprint(Writer *writer, const char *format, va_list arguments) {
    for (bool is_done = false; !is_done;) {
        size_t room = sizeof writer->buffer - writer->length;
        va_list copy;
        va_copy(copy, arguments);
        int length = vsnprintf(writer->buffer + writer->length, room, format, copy);
        va_end(copy);
        is_done = length < (int)room || writer->length == 0;
        if (!is_done)
            writer_flush(writer);
        else if (length > 0)
            writer->length += min_size((size_t)length, room - 1);
    }
}

void writer_print(Writer *writer, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    writer_vprint(writer, format, arguments);
    va_end(arguments);
}

void writer_size(Writer *writer, size_t bytes, int width) {
    static const char units[][4] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    unsigned unit = floor_log2(bytes | 1) / 10;
    char text[32];
    if (unit == 0) {
        (void)snprintf(text, sizeof text, "%zu B", bytes);
    } else {
        size_t tenths = ((bytes >> (10 * unit - 10)) * 10 + KIB / 2) / KIB;
        (void)snprintf(text, sizeof text, "%zu.%zu %s", tenths / 10, tenths % 10, units[unit]);
    }
    writer_print(writer, "%*s", width, text);
}
