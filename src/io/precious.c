#include "io/precious.h"

#include <string.h>
#include <sys/stat.h>

#include "io/small_file.h"

#define EXECUTABLE "it is an executable"

const char *precious_to_replace(const char *path, Text signature) {
    struct stat status;
    char head[32];
    if (stat(path, &status) != 0 || !S_ISREG(status.st_mode) ||
        (small_file_read(path, head, sizeof head) >= signature.length &&
         memcmp(head, signature.start, signature.length) == 0))
        return NULL;
    return status.st_mode & 0111 ? EXECUTABLE
           : status.st_size > 0  ? "it is a file of another kind"
                                 : NULL;
}

/* Some file systems call every file executable, so the content decides. */
const char *precious_to_append(const char *path) {
    struct stat status;
    char head[256];
    if (stat(path, &status) != 0 || !S_ISREG(status.st_mode))
        return NULL;
    size_t length = small_file_read(path, head, sizeof head);
    if (strncmp(head, "\177ELF", 4) == 0 || strncmp(head, "#!", 2) == 0)
        return EXECUTABLE;
    return strlen(head) < length ? "it is a binary file" : NULL;
}
