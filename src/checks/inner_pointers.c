#include "checks/inner_pointers.h"

#include <string.h>

#include "checks/careful.h"
#include "checks/families.h"

#define WORD sizeof(size_t)
#define UNREADABLE (SIZE_MAX / 2)

static void replace_by_target(void *word) {
    memcpy(word, *(const void **)word, WORD);
}

static size_t word_at(uintptr_t address) {
    return careful_try(replace_by_target, &address) ? address : UNREADABLE;
}

/* The count is padded to the elements' alignment. A replaced operator gets it from malloc. */
bool is_empty_array(Span block, const char *allocated_by) {
    size_t size = span_size(block);
    bool is_padded =
        size > WORD && is_power_of_two(size) && family_of(allocated_by) == FAMILY_ARRAY;
    return (size == WORD || is_padded) && word_at((uintptr_t)block.end - WORD) == 0;
}

bool is_usual_inner_pointer(Span block, size_t offset) {
    uintptr_t start = (uintptr_t)block.start;
    size_t rest = span_size(block) - offset;
    if (offset % WORD != 0)
        return false;
    if (offset == WORD && word_at(start) > 0 && rest % word_at(start) == 0)
        return true;
    if (offset == 3 * WORD && word_at(start + WORD) + 1 == rest)
        return true;
    /* Two words before its first function, a table of virtual functions has the way to the top. */
    size_t table = rest >= WORD ? word_at(start + offset) : 0;
    return table > UINT16_MAX && table >> 48 == 0 && table % WORD == 0 &&
           word_at(table - 2 * WORD) == -offset;
}
