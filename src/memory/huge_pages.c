#include "memory/huge_pages.h"

#include "base/options.h"
#include "memory/kernel.h"

/* The unused end of the newest huge page is waste, so a small heap gets none. */
#define SMALLEST_HEAP (2 * MIB - 256 * KIB)

/* Blocks up to this size fill their pages: a slab does, and headers touch a good part anyway. */
#define LARGEST_DENSE_BLOCK (17 * KIB)

#define SAMPLED_PAGES 8

bool huge_pages_enabled(void) {
    return options.huge_pages && options.retain >= 2 * HUGE_PAGE_SIZE && page_size == 4 * KIB;
}

/* Reads the program's memory as it changes; either value of a word will do. */
__attribute__((no_sanitize("thread"))) static bool was_written(const char *page) {
    const volatile uint64_t *words = (const void *)page;
    for (size_t i = 0; i < page_size / sizeof *words; i++)
        if (words[i] != 0)
            return true;
    return false;
}

/* Whether the program has touched most of these pages. Residency tells that for ordinary pages.
 * A huge page is resident either way, so there a sample of the contents decides. */
static bool is_dense(Span pages) {
    size_t size = span_size(pages);
    size_t resident = kernel_resident_bytes(pages);
    if (resident < HUGE_PAGE_SIZE)
        return size > 0 && resident >= size / 2;
    size_t written = 0;
    for (size_t i = 0; i < SAMPLED_PAGES; i++)
        written += was_written(pages.start + i * (size / SAMPLED_PAGES - page_size));
    return written >= SAMPLED_PAGES / 2;
}

/* Asked late, so that a small process never does. Collapsing would ignore `never`. */
static bool system_allows(void) {
    enum { UNKNOWN, NO, YES };
    static int answer;
    if (LOAD(answer) == UNKNOWN)
        STORE(answer, kernel_has_huge_pages() ? YES : NO);
    return LOAD(answer) == YES;
}

bool huge_page_is_wanted(Span stretch, Span block, const char *heap_start, size_t heap_bytes) {
    /* With no header on it, the page costs nothing until the program itself touches it. */
    if (block.start < stretch.start && block.end > stretch.end)
        return system_allows();
    if (heap_bytes < SMALLEST_HEAP || !system_allows())
        return false;
    if (span_size(block) <= LARGEST_DENSE_BLOCK)
        return true;
    /* A large block may never be touched. Go by what became of the memory before it. */
    char *end = align_down(block.start, page_size);
    size_t size = min_size(excess((uintptr_t)end, (uintptr_t)heap_start), HUGE_PAGE_SIZE);
    return is_dense((Span){end - round_down(size, page_size), end});
}
