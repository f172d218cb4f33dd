#include "io/small_file.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

/* libc's wrappers are cancellation points. */
size_t small_file_read(const char *path, char *buffer, size_t capacity) {
    long fd = syscall(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    long length = fd >= 0 ? syscall(SYS_read, fd, buffer, capacity - 1) : 0;
    if (fd >= 0)
        syscall(SYS_close, fd);
    buffer[length > 0 ? length : 0] = '\0';
    return length > 0 ? (size_t)length : 0;
}
