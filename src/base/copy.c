#include "base/copy.h"

void copy_in_pieces(char *to, const char *from, size_t size) {
    /* Hidden from the compiler, which would make a `rep movsb` of its own. */
    void *(*volatile copy)(void *, const void *, size_t) = memcpy;
    for (size_t done = 0; done < size; done += LARGEST_VECTOR_COPY)
        copy(to + done, from + done, min_size(size - done, LARGEST_VECTOR_COPY));
}
