#include "checks/pattern.h"

#include <string.h>

#include "memory/kernel.h"

/* With bytes from here to 0xAF, a pointer faults, and a floating-point number is so tiny that any
 * sum changes it. */
#define LOWEST_BYTE 0x81

/* Even and odd addresses count through different primes. So two bytes are equal only at a distance
 * that no neighbouring blocks have, and two wider values only at a multiple of both. */
#define EVEN_PERIOD 47
#define ODD_PERIOD 43
#define PERIOD ((size_t)2 * EVEN_PERIOD * ODD_PERIOD)

/* Two periods, so that one can start anywhere. */
static char *bytes;

bool pattern_start(void) {
    bool has_table = ENSURE_TABLE(bytes, 2 * PERIOD);
    for (size_t i = 0; has_table && i < 2 * PERIOD; i++)
        bytes[i] = (char)(LOWEST_BYTE + i % (i % 2 ? ODD_PERIOD : EVEN_PERIOD));
    return has_table;
}

void pattern_fill(Span span) {
    const char *expected = bytes + (uintptr_t)span.start % PERIOD;
    for (char *at = span.start; at < span.end; at += PERIOD)
        memcpy(at, expected, min_size(PERIOD, (size_t)(span.end - at)));
}

const char *pattern_find_change(Span span) {
    const char *expected = bytes + (uintptr_t)span.start % PERIOD;
    for (const char *at = span.start; at < span.end; at += PERIOD) {
        size_t length = min_size(PERIOD, (size_t)(span.end - at));
        if (memcmp(at, expected, length) == 0)
            continue;
        size_t same = 0;
        while (same < length - 1 && at[same] == expected[same])
            same++;
        return at + same;
    }
    return NULL;
}
