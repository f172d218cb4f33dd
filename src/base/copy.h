/* The copy that a moving realloc makes. */
#pragma once

#include <string.h>

#include "base/common.h"

/* Above this size, glibc's memcpy may use `rep movsb`. */
#define LARGEST_VECTOR_COPY (2 * KIB)

/* On AMD's Zen 3, that instruction is up to 25 times slower when the target lies just past the
 * source within a page: as a payload behind its header does, when the source is a slot. */
static ALWAYS_INLINE void copy_payload(char *to, const char *from, size_t size) {
    if (UNLIKELY(((uintptr_t)to - (uintptr_t)from - 1) % (4 * KIB) < 63)) {
        for (; size > LARGEST_VECTOR_COPY; size -= LARGEST_VECTOR_COPY) {
            size_t piece = LARGEST_VECTOR_COPY;
            __asm__("" : "+r"(piece)); /* or the compiler expands memcpy to that instruction */
            memcpy(to, from, piece);
            to += piece;
            from += piece;
        }
    }
    memcpy(to, from, size);
}
