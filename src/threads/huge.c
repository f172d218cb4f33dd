#include "threads/huge.h"

#include <string.h>

#include "core/retention.h"
#include "memory/huge_pages.h"
#include "memory/kernel.h"

/* No mapping is this large, and below it no sum with an alignment overflows. */
#define IMPOSSIBLE_SIZE (SIZE_MAX / 4)

/* A calloc of this size is how programs ask for a table that they will touch here and there. */
#define SPARSE_CALLOC (256 * MIB)

static Lock lock;
static Span *blocks; /* in address order */
static size_t count;
static size_t capacity;

static const void *recently_freed[16];
static size_t freed_count;

static size_t index_from(const void *address) {
    size_t low = 0;
    for (size_t high = count; low < high;) {
        size_t middle = (low + high) / 2;
        if ((uintptr_t)blocks[middle].end <= (uintptr_t)address)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool reserve_entry(void) {
    if (count < capacity)
        return true;
    size_t size = capacity * sizeof *blocks;
    Span *larger = blocks ? kernel_remap(blocks, size, 2 * size) : kernel_map(page_size);
    if (!larger)
        return false;
    capacity = max_size(2 * size, page_size) / sizeof *blocks;
    blocks = larger;
    return true;
}

static void insert(Span block) {
    size_t index = index_from(block.start);
    memmove(blocks + index + 1, blocks + index, (count++ - index) * sizeof *blocks);
    blocks[index] = block;
}

/* Returns the block's size, or 0 if none starts here. */
static size_t take_out(const void *p) {
    size_t index = index_from(p);
    if (index == count || blocks[index].start != p)
        return 0;
    size_t size = span_size(blocks[index]);
    memmove(blocks + index, blocks + index + 1, (--count - index) * sizeof *blocks);
    recently_freed[freed_count++ % COUNT_OF(recently_freed)] = p;
    return size;
}

void *huge_allocate(const Request *request) {
    if (request->size > IMPOSSIBLE_SIZE || request->alignment > IMPOSSIBLE_SIZE)
        return NULL;
    size_t size = round_up(max_size(request->size, 1), page_size);
    bool may_be_sparse = request->zeroed && size >= SPARSE_CALLOC;
    bool on_huge_pages = huge_pages_enabled() && !may_be_sparse && size >= HUGE_PAGE_SIZE;
    char *start =
        kernel_map_aligned(size, max_size(request->alignment, on_huge_pages ? HUGE_PAGE_SIZE : 0));
    if (!start)
        return NULL;
    Span block = {start, start + size};
    kernel_advise_huge(block, on_huge_pages);

    bool held = lock_acquire(&lock);
    bool listed = reserve_entry();
    if (listed)
        insert(block);
    lock_release(&lock, held);
    if (!listed) {
        kernel_unmap(start, size);
        return NULL;
    }
    retention_count_mapping(0, size);
    return start;
}

Span huge_from(const void *address) {
    bool held = lock_acquire(&lock);
    size_t index = index_from(address);
    Span block = index < count ? blocks[index] : (Span){NULL, NULL};
    lock_release(&lock, held);
    return block;
}

bool huge_free(void *p) {
    bool held = lock_acquire(&lock);
    size_t size = take_out(p);
    lock_release(&lock, held);
    if (size == 0)
        return false;
    /* Unmapping fails when it would split a mapping and the process has too many. */
    if (!kernel_unmap(p, size))
        kernel_release((Span){p, (char *)p + size});
    retention_count_mapping(size, 0);
    return true;
}

void *huge_resize(void *p, size_t size) {
    if (size > IMPOSSIBLE_SIZE)
        return NULL;
    size = round_up(size, page_size);
    /* The lock is held across the call: the old address must not be reused while it is listed. */
    bool held = lock_acquire(&lock);
    size_t old_size = take_out(p);
    char *moved = old_size ? kernel_remap(p, old_size, size) : NULL;
    if (old_size)
        insert(moved ? (Span){moved, moved + size} : (Span){p, (char *)p + old_size});
    lock_release(&lock, held);
    if (moved)
        retention_count_mapping(old_size, size);
    return moved;
}

bool huge_was_freed(const void *p) {
    bool found = false;
    bool held = lock_acquire(&lock);
    for (size_t i = 0; i < COUNT_OF(recently_freed); i++)
        found |= recently_freed[i] == p;
    lock_release(&lock, held);
    return found;
}

void huge_hold_for_fork(void) {
    lock_hold_for_fork(&lock);
}
