#include "process/resize.h"

#include "base/copy.h"
#include "page_heap/mapped.h"

/* Growing in place spares a copy and new pages, as long as the heap could keep them afterwards. */
#define LARGEST_GROWN_IN_PLACE (2 * SMALLEST_MAPPED)

/* A mapping grows with no copy and leaves no hole. But a program that has freed one as large is
 * likely to want the memory again, and a heap keeps it. */
static bool grows_into_mapping(size_t usable, size_t size) {
    return size > usable && size >= HUGE_PAGE_SIZE && !heaps_serve_every_size() &&
           size > min_size(LOAD(mapped_totals.largest_freed), LARGEST_GROWN_IN_PLACE);
}

void *resize_in_place(void *p, Found found, size_t size) {
    if (resize_fits(found.usable, size) && (options.realloc_has_slack || found.tier == TIER_SLOT))
        return p;
    if (size > PTRDIFF_MAX || found.tier == TIER_SLOT ||
        (size <= LARGEST_SLOT && heaps_have_slabs()))
        return NULL;
    size_t ample = resize_with_slack(found.usable, size);
    /* Whole huge pages, or each step of growth would leave one of them in ordinary pages. */
    if (found.tier == TIER_MAPPED && ample > size && size >= SMALLEST_MAPPED)
        ample = round_up(ample, HUGE_PAGE_SIZE);
    if (found.tier == TIER_MAPPED)
        return mapped_resize(p, ample) ?: ample > size ? mapped_resize(p, size) : NULL;
    bool is_resized = !grows_into_mapping(found.usable, size) &&
                      (heaps_resize(p, thread_arena(), ample) ||
                       (ample > size && heaps_resize(p, thread_arena(), size)));
    return is_resized ? p : NULL;
}

void *resize_allocate(Found old, const Request *exact, bool avoids_cache) {
    Request request = *exact;
    request.size = resize_with_slack(old.usable, exact->size);
    void *p = grows_into_mapping(old.usable, exact->size) ? mapped_allocate(&request) : NULL;
    if (!p)
        p = avoids_cache ? process_allocate_block(&request) : process_allocate(&request);
    return p || request.size == exact->size ? p : process_allocate_block(exact);
}

void *resize_or_move(void *p, Found found, size_t size) {
    void *result = resize_in_place(p, found, size);
    if (result)
        return result;
    Request exact = plain_request(size);
    result = resize_allocate(found, &exact, false);
    if (!result) {
        bool is_served = (found.tier == TIER_BLOCK && heaps_resize(p, thread_arena(), size)) ||
                         size <= found.usable;
        return is_served ? p : NULL;
    }
    copy_payload(result, p, min_size(found.usable, size));
    Fault fault = process_free(p);
    if (UNLIKELY(fault != FAULT_NONE))
        fault_defer(fault, p);
    return result;
}
