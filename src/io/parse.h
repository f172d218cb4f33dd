/* Reads values as people type them: in any letter case, with white space around them.
 * Each function returns false, and leaves its result alone, when the text is not such a value. */
#pragma once

#include "base/common.h"

typedef struct Text {
    const char *start;
    size_t length;
} Text;

Text text_trimmed(const char *string);
bool text_is(Text text, const char *lowercase_word);

bool parse_switch(Text text, bool *on);
bool parse_count(Text text, size_t *count);

/* 65536, 64k, 64 MB, 64MiB or 1.5G, all in powers of 1024. */
bool parse_size(Text text, size_t *bytes);

/* USR1, SIGUSR1, RTMIN+3 or a number. Refuses those that cannot be caught or mean a crash. */
bool parse_signal(Text text, int *number);
