#include "support/layout.h"

#include <stdio.h>
#include <string.h>

enum { HEADER = 16 };

static char picture_text[512];

static int draw_block(const mm_block *block, void *unused) {
    (void)unused;
    size_t length = strlen(picture_text);
    (void)snprintf(picture_text + length, sizeof picture_text - length,
                   block->used ? "%s[%zu]" : "%s(%zu)", length ? " " : "", block->size);
    return 0;
}

const char *picture_of(mm_heap *heap) {
    picture_text[0] = '\0';
    mm_heap_walk(heap, draw_block, NULL);
    return picture_text;
}

static mm_heap *heap_of_exactly(size_t bytes, unsigned flags) {
    size_t largest = 2 * bytes + 2048;
    char *buffer = malloc(largest);
    for (size_t size = bytes; size <= largest; size += HEADER) {
        mm_heap *heap = mm_heap_create_in(memset(buffer, 0x77, size), size, flags);
        if (heap && mm_heap_free_bytes(heap) + HEADER == bytes)
            return heap;
    }
    cr_assert_fail("no buffer gives a heap of %zu bytes", bytes);
    return NULL;
}

Layout layout_with(unsigned flags, const char *picture) {
    Layout result;
    size_t sizes[16];
    bool used[16];
    size_t count = 0;
    size_t bytes = 0;
    for (const char *mark = picture; (mark = strpbrk(mark, "[(")); mark++, count++) {
        used[count] = *mark == '[';
        sizes[count] = strtoul(mark + 1, NULL, 10);
        bytes += HEADER + sizes[count];
    }
    result.heap = heap_of_exactly(bytes, flags);
    for (size_t i = 0; i < count; i++)
        result.block[i] = memset(mm_heap_malloc(result.heap, sizes[i]), 'a' + (int)i, sizes[i]);
    for (size_t i = 0; i < count; i++)
        if (!used[i])
            mm_heap_free(result.heap, result.block[i]);
    assert_layout(result, picture);
    return result;
}
