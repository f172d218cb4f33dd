#include "threads/resize.h"

#include <string.h>

#include "memory/huge_pages.h"
#include "threads/arena.h"
#include "threads/huge.h"

void *resize_in_place(void *p, Found found, size_t size) {
    if (resize_is_needless(found, size))
        return p;
    if (found.tier == TIER_SLOT || size > PTRDIFF_MAX)
        return NULL;
    size_t ample = resize_with_slack(found.usable, size);
    if (found.tier == TIER_BLOCK) {
        Block *block = block_of(p);
        return arena_resize(block, ample) || (ample > size && arena_resize(block, size)) ? p : NULL;
    }
    if (size < SMALLEST_HUGE / 2)
        return NULL;
    /* Whole huge pages, or each step of growth would leave one of them in ordinary pages. */
    void *moved =
        options.realloc_has_slack ? huge_resize(p, round_up(ample, HUGE_PAGE_SIZE)) : NULL;
    return moved ? moved : huge_resize(p, size);
}

void *resize_or_move(void *p, Found found, size_t size) {
    void *moved = resize_in_place(p, found, size);
    if (moved)
        return moved;
    Request request = plain_request(resize_with_slack(found.usable, size));
    moved = process_allocate(&request);
    if (!moved && request.size > size) {
        request.size = size;
        moved = process_allocate(&request);
    }
    if (!moved)
        return size <= found.usable ? p : NULL;
    memcpy(moved, p, min_size(found.usable, size));
    Fault fault = process_free(p);
    if (UNLIKELY(fault != FAULT_NONE))
        fault_defer(fault, p);
    return moved;
}
