#include "io/proc.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

bool proc_visit_lines(const char *path, void (*visit)(char *, void *), void *context) {
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    char text[1024];
    char line[128];
    size_t length = 0;
    ssize_t got;
    while ((got = read(fd, text, sizeof text)) > 0) {
        for (const char *c = text; c < text + got; c++) {
            if (*c == '\n') {
                line[length] = '\0';
                visit(line, context);
                length = 0;
            } else if (length < sizeof line - 1) {
                line[length++] = *c;
            }
        }
    }
    close(fd);
    return got == 0;
}

void proc_visit_numbers(const char *folder, void (*visit)(int, void *), void *context) {
    int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return;
    _Alignas(struct dirent64) char entries[1024];
    for (long length; (length = syscall(SYS_getdents64, fd, entries, sizeof entries)) > 0;) {
        for (const char *at = entries; at < entries + length;
             at += ((const struct dirent64 *)at)->d_reclen) {
            const char *name = ((const struct dirent64 *)at)->d_name;
            if (*name != '.')
                visit((int)strtol(name, NULL, 10), context);
        }
    }
    close(fd);
}
