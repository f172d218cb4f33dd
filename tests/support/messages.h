/* Captures what the library prints. */
#pragma once

#include <criterion/criterion.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static inline void capture_messages(void) {
    cr_assert_eq(dup2(memfd_create("stderr", 0), STDERR_FILENO), STDERR_FILENO);
}

/* What has been printed since the last call. */
static inline const char *new_messages(void) {
    static char text[4096];
    static off_t offset;
    ssize_t length = pread(STDERR_FILENO, text, sizeof text - 1, offset);
    cr_assert_geq(length, 0);
    offset += length;
    text[length] = '\0';
    return text;
}

/* Exactly one line has been printed, and it holds both parts. */
static inline void assert_message(const char *part, const char *other_part) {
    const char *text = new_messages();
    cr_assert(strncmp(text, "libmm: ", 7) == 0 && strchr(text, '\n') == text + strlen(text) - 1 &&
                  strstr(text, part) && strstr(text, other_part),
              "expected one line with \"%s\" and \"%s\", got \"%s\"", part, other_part, text);
}
