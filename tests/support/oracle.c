#include "support/oracle.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { HEADER = 16, SMALLEST = 32 };
#define NONE SIZE_MAX

#define REQUIRE(condition) ((condition) ? (void)0 : mismatch(__LINE__, #condition))

_Noreturn static void mismatch(int line, const char *condition) {
    (void)fprintf(stderr, "%s:%d: the heap and the oracle disagree: %s\n", __FILE__, line,
                  condition);
    abort();
}

static char *end_of(const mm_block *block) {
    return (char *)block->address + block->size;
}

static size_t rounded(size_t size) {
    return (size + 15) / 16 * 16;
}

static int copy_block(const mm_block *block, void *context) {
    Oracle *oracle = context;
    oracle->blocks[oracle->count++] = *block;
    return 0;
}

/* How much a heap grows by is its own affair, so after growth the oracle reads it anew. */
static void read_heap(Oracle *oracle) {
    oracle->count = 0;
    mm_heap_walk(oracle->heap, copy_block, oracle);
}

void oracle_start(Oracle *oracle, mm_heap *heap, unsigned flags, bool can_grow) {
    *oracle = (Oracle){.heap = heap, .flags = flags, .can_grow = can_grow};
    read_heap(oracle);
}

static bool is_next_to(const Oracle *oracle, size_t i) {
    return i + 1 < oracle->count &&
           end_of(&oracle->blocks[i]) + HEADER == oracle->blocks[i + 1].address;
}

static bool is_before_free(const Oracle *oracle, size_t i) {
    return is_next_to(oracle, i) && !oracle->blocks[i + 1].used;
}

static void join(Oracle *oracle, size_t i) {
    mm_block *block = &oracle->blocks[i];
    block->size += HEADER + block[1].size;
    memmove(block + 1, block + 2, (--oracle->count - i - 1) * sizeof *block);
}

static void split(Oracle *oracle, size_t i, size_t size) {
    mm_block *block = &oracle->blocks[i];
    if (block->size - size < SMALLEST)
        return;
    memmove(block + 2, block + 1, (oracle->count++ - i - 1) * sizeof *block);
    block[1] =
        (mm_block){(char *)block->address + size + HEADER, block->size - size - HEADER, false};
    block->size = size;
}

static size_t gap_for(const mm_block *block, size_t alignment) {
    size_t gap = 0;
    while (((uintptr_t)block->address + gap) % alignment != 0 || (gap > 0 && gap < SMALLEST))
        gap += HEADER;
    return gap;
}

static size_t scan(const Oracle *oracle, size_t size, size_t alignment) {
    size_t best = NONE;
    for (size_t i = 0; i < oracle->count; i++) {
        const mm_block *block = &oracle->blocks[i];
        if (block->used || block->size < size || block->size < size + gap_for(block, alignment))
            continue;
        if (!(oracle->flags & MM_BEST_FIT))
            return i;
        if (best == NONE || block->size < oracle->blocks[best].size)
            best = i;
    }
    return best;
}

/* NULL if the heap has to grow. */
static void *place(Oracle *oracle, size_t size, size_t alignment) {
    size_t i = scan(oracle, size, alignment);
    if (i == NONE)
        return NULL;
    size_t gap = gap_for(&oracle->blocks[i], alignment);
    if (gap > 0)
        split(oracle, i++, gap - HEADER);
    split(oracle, i, size);
    oracle->blocks[i].used = true;
    return oracle->blocks[i].address;
}

static size_t index_of(const Oracle *oracle, const void *p) {
    size_t i = 0;
    while (i < oracle->count && oracle->blocks[i].address != p)
        i++;
    REQUIRE(i < oracle->count);
    return i;
}

static void release(Oracle *oracle, const void *p) {
    size_t i = index_of(oracle, p);
    oracle->blocks[i].used = false;
    if (is_before_free(oracle, i))
        join(oracle, i);
    if (i > 0 && !oracle->blocks[i - 1].used && is_before_free(oracle, i - 1))
        join(oracle, i - 1);
}

static void expect(Oracle *oracle, const void *actual, const void *expected) {
    REQUIRE(expected ? actual == expected : (actual != NULL) == oracle->can_grow);
    if (!expected && actual)
        read_heap(oracle);
}

static char *resize(Oracle *oracle, char *p, size_t size) {
    size_t i = index_of(oracle, p);
    bool before_free = is_before_free(oracle, i);
    size_t room = oracle->blocks[i].size + (before_free ? HEADER + oracle->blocks[i + 1].size : 0);
    char *actual = mm_heap_realloc(oracle->heap, p, size);
    if (rounded(size) <= room) {
        if (before_free)
            join(oracle, i);
        split(oracle, i, rounded(size));
        REQUIRE(actual == p);
    } else if (oracle->can_grow && !is_next_to(oracle, i + before_free)) {
        REQUIRE(actual == p);
        read_heap(oracle);
    } else {
        char *expected = place(oracle, rounded(size), HEADER);
        if (expected)
            release(oracle, p);
        expect(oracle, actual, expected);
    }
    return actual;
}

/* Under MM_ANY_FIT, the heap chooses. A block must lie in free memory, and may be refused only if
 * there is none for it. False if it lies outside what the oracle knows. */
static bool accept(Oracle *oracle, char *p, size_t size, size_t alignment) {
    if (!p) {
        REQUIRE(!oracle->can_grow && scan(oracle, size, alignment) == NONE);
        return true;
    }
    size_t usable = mm_heap_usable_size(oracle->heap, p);
    REQUIRE((uintptr_t)p % alignment == 0 && usable - size < SMALLEST);
    for (size_t i = 0; i < oracle->count; i++) {
        const mm_block *block = &oracle->blocks[i];
        char *start = block->address;
        REQUIRE(!block->used || p + usable < start || p > end_of(block));
        if (block->used || p < start || p + usable > end_of(block))
            continue;
        if (p > start)
            split(oracle, i++, (size_t)(p - start) - HEADER);
        split(oracle, i, usable);
        oracle->blocks[i].used = true;
        /* The heap may have grown by more than was needed here. */
        return oracle->blocks[i].size == usable;
    }
    return false;
}

static void accept_or_read(Oracle *oracle, char *p, size_t size, size_t alignment) {
    if (accept(oracle, p, size, alignment))
        return;
    REQUIRE(oracle->can_grow);
    read_heap(oracle);
}

static char *resize_anyhow(Oracle *oracle, char *p, size_t size) {
    size_t i = index_of(oracle, p);
    size_t room = oracle->blocks[i].size +
                  (is_before_free(oracle, i) ? HEADER + oracle->blocks[i + 1].size : 0);
    char *actual = mm_heap_realloc(oracle->heap, p, size);
    REQUIRE(actual || rounded(size) > room);
    if (actual == p)
        release(oracle, p);
    bool is_known = accept(oracle, actual, rounded(size), HEADER);
    REQUIRE(is_known || oracle->can_grow);
    if (!is_known)
        read_heap(oracle);
    else if (actual && actual != p)
        release(oracle, p);
    return actual;
}

static bool holds(const char *p, size_t size, char byte) {
    return size == 0 || (p && p[0] == byte && memcmp(p, p + 1, size - 1) == 0);
}

void oracle_step(Oracle *oracle, size_t slot, unsigned choice, size_t size) {
    char *p = oracle->slots[slot];
    char mark = (char)(slot | 1);
    size_t kept = oracle->sizes[slot] < size ? oracle->sizes[slot] : size;
    bool is_zeroed = (oracle->flags & MM_ZERO_FILL) || (!p && choice % 8 == 1);
    REQUIRE(holds(p, oracle->sizes[slot], mark));
    if (p && choice % 8 < 5) {
        release(oracle, p);
        mm_heap_free(oracle->heap, p);
        REQUIRE(!mm_heap_owns(oracle->heap, p));
        oracle->slots[slot] = NULL;
        oracle->sizes[slot] = 0;
        return;
    }
    if (p) {
        p = (oracle->flags & MM_ANY_FIT ? resize_anyhow : resize)(oracle, p, size);
    } else {
        size_t alignment = choice % 8 == 0 ? (size_t)HEADER << choice / 8 % 8 : HEADER;
        p = choice % 8 == 1 ? mm_heap_calloc(oracle->heap, 1, size)
                            : mm_heap_aligned_alloc(oracle->heap, alignment, size);
        if (oracle->flags & MM_ANY_FIT)
            accept_or_read(oracle, p, rounded(size), alignment);
        else
            expect(oracle, p, place(oracle, rounded(size), alignment));
    }
    if (!p)
        return;
    REQUIRE(mm_heap_usable_size(oracle->heap, p) == oracle->blocks[index_of(oracle, p)].size);
    REQUIRE(holds(p, kept, mark) && (!is_zeroed || holds(p + kept, size - kept, 0)));
    oracle->slots[slot] = memset(p, mark, size);
    oracle->sizes[slot] = size;
}

static int compare_block(const mm_block *block, void *context) {
    const mm_block **expected = context;
    REQUIRE(block->address == (*expected)->address && block->size == (*expected)->size &&
            block->used == (*expected)->used);
    ++*expected;
    return 0;
}

void oracle_compare(Oracle *oracle) {
    const mm_block *expected = oracle->blocks;
    REQUIRE(mm_heap_check(oracle->heap) == 0);
    mm_heap_walk(oracle->heap, compare_block, (void *)&expected);
    REQUIRE(expected == oracle->blocks + oracle->count);
    size_t free_bytes = 0;
    for (size_t i = 0; i < oracle->count; i++)
        free_bytes += oracle->blocks[i].used ? 0 : oracle->blocks[i].size;
    REQUIRE(mm_heap_free_bytes(oracle->heap) == free_bytes);
}
