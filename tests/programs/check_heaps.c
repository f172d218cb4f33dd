/* Private heaps, used well and badly, for the tests of mm-check. */
#include "checked.h"
#include "mm.h"

static mm_heap *heap;
static char *volatile kept;
static volatile char sink;

static char *block(size_t size) {
    heap = heap ? heap : mm_heap_create(has_word("any") ? MM_ANY_FIT : MM_FIRST_FIT);
    return mm_heap_malloc(heap, size);
}

static void touch(char *p) {
    if (has_word("read"))
        sink = *p;
    else
        *(volatile char *)p = 1;
}

CASE(overruns) {
    touch(block(32) + 32);
    mm_heap_destroy(heap);
}

CASE(uses_after_free) {
    char *p = block(32);
    mm_heap_free(heap, p);
    touch(p);
}

CASE(uses_after_destroy) {
    char *p = block(32);
    mm_heap_destroy(heap);
    touch(p);
}

CASE(frees_twice) {
    char *p = block(32);
    mm_heap_free(heap, p);
    mm_heap_free(heap, p);
}

CASE(frees_to_another_heap) {
    char *p = block(32);
    if (has_word("process"))
        free(p);
    else
        mm_heap_free((mm_heap *)(kept = (char *)mm_heap_create(0)), p);
}

CASE(allocates_after_destroy) {
    block(32);
    mm_heap_destroy(heap);
    CHECK(!block(32));
}

CASE(loses_the_heap) {
    *(void **)block(32) = malloc(1000);
    heap = NULL;
}

CASE(keeps_only_the_heap) {
    *(void **)block(32) = malloc(1000);
}

CASE(keeps_only_a_block) {
    kept = block(32);
    block(64);
    heap = NULL;
}

CASE(destroys_what_held_a_block_of_malloc) {
    *(void **)block(32) = malloc(1000);
    mm_heap_destroy(heap);
}

static int count_and_free(const mm_block *each, void *count) {
    CHECK(each->used && (char *)each->address > kept);
    kept = each->address;
    if (++*(size_t *)count % 2)
        mm_heap_free(heap, each->address);
    return 0;
}

CASE(uses_every_call) {
    heap = mm_heap_create(MM_ANY_FIT | MM_ZERO_FILL);
    char *growing = NULL;
    for (size_t size = 1; size < 300000; size += size / 16 + 1) {
        growing = mm_heap_realloc(heap, growing, size);
        CHECK(growing[size - 1] == 0 && (size == 1 || growing[0] == 1));
        memset(growing, 1, mm_heap_usable_size(heap, growing));
    }
    for (size_t i = 1; i < 1000; i++)
        CHECK((uintptr_t)mm_heap_aligned_alloc(heap, 64, i) % 64 == 0);
    CHECK(mm_heap_owns(heap, growing) && !mm_owns(growing) && mm_heap_check(heap) == 0);
    size_t count = 0;
    CHECK(mm_heap_walk(heap, count_and_free, &count) == 0 && count == 1000);
    mm_heap_destroy(heap);
}

static NOINLINE void serve(void) {
    mm_heap *own = mm_heap_create(MM_ANY_FIT);
    if (!own)
        return;
    char *p = mm_heap_malloc(own, 10);
    if (p && !mm_heap_realloc(own, p, 100) && has_word("forgets"))
        return;
    mm_heap_destroy(own);
}

CASE(copes) {
    serve();
}

CASE(uses_a_buffer) {
    static char buffer[4096];
    CHECK(mm_heap_malloc(mm_heap_create_in(buffer, sizeof buffer, 0), 10));
}

int main(int argc, char **argv) {
    (void)argc;
    return run_case(argv);
}
