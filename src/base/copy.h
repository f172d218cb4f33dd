/* The copy that a moving realloc makes. */
#pragma once

#include <string.h>

#include "base/common.h"

/* Above this size, glibc's memcpy may use `rep movsb`. */
#define LARGEST_VECTOR_COPY (2 * KIB)

void copy_in_pieces(char *to, const char *from, size_t size);

/* On AMD's Zen 3, that instruction is up to 25 times slower when the target lies just past the
 * source within a page: as a payload behind its header does, when the source is a slot. */
static ALWAYS_INLINE void copy_payload(char *to, const char *from, size_t size) {
    size_t lead = ((uintptr_t)to - (uintptr_t)from) % (4 * KIB);
    if (UNLIKELY(size > LARGEST_VECTOR_COPY && lead > 0 && lead < 64))
        copy_in_pieces(to, from, size);
    else
        memcpy(to, from, size);
}
