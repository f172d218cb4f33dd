#include "base/copy.h"

void copy_in_pieces(char *to, const char *from, size_t size) {
    for (size_t done = 0, piece; done < size; done += piece) {
        piece = min_size(size - done, LARGEST_VECTOR_COPY);
        __asm__("" : "+r"(piece)); /* or the compiler makes its own `rep movsb` of this */
        memcpy(to + done, from + done, piece);
    }
}
