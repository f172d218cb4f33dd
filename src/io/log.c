#include "io/log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "io/precious.h"

/* Out of the way of programs and shell scripts that pick low descriptors by number. */
#define SAVED_STDERR_LOWEST 200

DEFINE_OUTPUT_PATH(log_path);
bool log_uses_stdout;

static bool log_path_failed;
static int saved_stderr = -1;
static int sentinel = -1;
static struct stat saved_status;
static pid_t saved_pid;
static THREAD_LOCAL bool exiting;

/* Below, "stderr" is whichever of the two was asked for. */
static int standard_descriptor(void) {
    return log_uses_stdout ? STDOUT_FILENO : STDERR_FILENO;
}

static int copy_out_of_the_way(int fd) {
    int copy = fcntl(fd, F_DUPFD_CLOEXEC, SAVED_STDERR_LOWEST);
    return copy >= 0 ? copy : fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
}

void log_prepare_for_exit(void) {
    saved_pid = getpid();
    if (saved_stderr >= 0 || fstat(standard_descriptor(), &saved_status) != 0)
        return;
    saved_stderr = copy_out_of_the_way(standard_descriptor());
    int event = eventfd(0, EFD_CLOEXEC);
    if (event >= 0) {
        sentinel = copy_out_of_the_way(event);
        close(event);
    }
}

void log_enter_exit(void) {
    exiting = true;
}

/* A sandbox may allow nothing but write. An eventfd, unlike a file, refuses an empty write; if ours
 * is still beside the copy of stderr, the program has not swept away descriptors that it did not
 * open. */
static bool sentinel_stands(void) {
    return syscall(SYS_write, sentinel, "", 0) < 0 && errno == EINVAL;
}

static bool is_original_stderr(int fd) {
    struct stat status;
    return saved_stderr >= 0 && fstat(fd, &status) == 0 && status.st_dev == saved_status.st_dev &&
           status.st_ino == saved_status.st_ino;
}

static int stderr_descriptor(void) {
    if (!exiting)
        return standard_descriptor();
    if (sentinel_stands() || is_original_stderr(saved_stderr))
        return saved_stderr;
    return is_original_stderr(standard_descriptor()) ? standard_descriptor() : -1;
}

/* A name or a value may hold a newline, and a message is one line. */
static void flatten(char *text, size_t length) {
    for (size_t i = 0; i < length; i++)
        if ((unsigned char)text[i] < ' ')
            text[i] = '?';
}

void log_prefix(Writer *writer) {
    char name[64];
    (void)snprintf(name, sizeof name, "%s", program_invocation_short_name);
    /* libc learns the name only after libmm has started. */
    if (!*name)
        prctl(PR_GET_NAME, name);
    flatten(name, strlen(name));
    writer_print(writer, "libmm: %s[%d]: ", name, exiting && saved_pid ? saved_pid : getpid());
}

static void write_line(int fd, const char *text) {
    Writer writer = {.fd = fd};
    log_prefix(&writer);
    size_t start = writer.length;
    writer_bytes(&writer, text, strlen(text));
    flatten(writer.buffer + start, writer.length - start);
    writer_bytes(&writer, "\n", 1);
    writer_flush(&writer);
}

/* Short enough to leave in one write, with the prefix. */
typedef char Line[1536];

/* The file is opened for each use: a descriptor that we kept could be closed and reused. */
static NOINLINE int open_log_file(void) {
    char name[PATH_MAX];
    errno = ENAMETOOLONG;
    long fd = -1;
    bool has_name = path_expand(&log_path, "", name);
    const char *objection = has_name ? precious_to_append(name) : NULL;
    if (has_name && !objection)
        fd = syscall(SYS_openat, AT_FDCWD, name, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0666);
    if (fd < 0 && !__atomic_exchange_n(&log_path_failed, true, __ATOMIC_RELAXED)) {
        Line line;
        (void)snprintf(line, sizeof line, "MM_LOG: cannot write %.1024s: %s; using stderr", name,
                       objection ?: libc_error_text(errno));
        write_line(stderr_descriptor(), line);
    }
    return (int)fd;
}

Destination log_open(void) {
    int fd = log_path.pattern ? open_log_file() : -1;
    return (Destination){.fd = fd >= 0 ? fd : stderr_descriptor(), .is_file = fd >= 0};
}

void log_close(Destination destination) {
    if (destination.is_file)
        syscall(SYS_close, destination.fd);
}

void log_message(const char *format, ...) {
    int saved_errno = errno;
    Line line;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    Destination destination = log_open();
    write_line(destination.fd, line);
    log_close(destination);
    errno = saved_errno;
}
