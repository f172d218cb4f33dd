#include "core/shrinking.h"

#include "core/growth.h"
#include "memory/huge_pages.h"

/* Ends the region at `end`, which is in its free last block or at that block's start. */
static void shrink_to(Heap *heap, Region *region, char *end) {
    Block *last = region->last;
    if (!region->break_origin)
        end = align_up(end, page_size);
    if (end > (char *)last && end < (char *)last + SMALLEST_BLOCK)
        end += page_size;
    Span lost = {end, region->blocks.end};
    if (lost.start >= lost.end || (heap->flags & HEAP_FOR_RECORDS) ||
        (region->break_origin && kernel_break() != lost.end))
        return;
    map_release(lost);
    size_t first_lost = page_ceiling(&region->pages, end);
    if (first_lost % pages_per_huge_page() != 0 && align_up(end, page_size) < lost.end)
        huge_pages_break_up(&region->pages, first_lost);

    /* The header must be read before it is unmapped, so the list is cut first, and mended if the
     * kernel refuses. */
    region_drop_last(region);
    char *new_break = end == region->blocks.start ? region->break_origin : end;
    bool shrank = region->break_origin ? kernel_move_break(lost.end, new_break)
                                       : kernel_unmap(lost.start, span_size(lost));
    if (shrank) {
        page_map_set_end(&region->pages, end);
        bool adjoins = heap->given_back.start <= lost.end && heap->given_back.end >= lost.end;
        heap->given_back = (Span){lost.start, adjoins ? heap->given_back.end : lost.end};
    }
    size_t kept = (size_t)((shrank ? end : lost.end) - (char *)last);
    if (kept > 0)
        placement_offer(heap, region, region_append(region, kept));
    if (!region->last)
        growth_remove_region(heap, region);
}

static void shrink_each(Heap *heap, char *(*choose_end)(const Region *)) {
    for (Region *region = heap->regions, *next; region; region = next) {
        next = region->next;
        if (block_is_free(region->last) && region_links(region, region->last))
            shrink_to(heap, region, choose_end(region));
    }
}

static char *start_of_last(const Region *region) {
    return (char *)region->last;
}

static char *end_of_resident(const Region *region) {
    char *end = page_map_dirty_end(&region->pages);
    bool is_vacant =
        (char *)region->last == region->blocks.start && end <= (char *)region->last + page_size;
    if (is_vacant)
        return region->blocks.start;
    /* Giving up a little would only mean growing again soon. */
    return end + HUGE_PAGE_SIZE < region->blocks.end ? end : region->blocks.end;
}

size_t shrink_by(Heap *heap, size_t wanted, Reach reach) {
    size_t released = 0;
    EACH_REGION (region, heap)
        released += release_idle_pages(&region->pages, excess(wanted, released), reach);
    if (released > 0)
        shrink_each(heap, end_of_resident);
    return released;
}

void shrink_long_end(Heap *heap, Region *region) {
    size_t kept = ledger_bounds().retained;
    if (block_size(region->last) > kept + kept / 16 + (kept ? page_size : 0))
        shrink_to(heap, region,
                  kept ? align_up((char *)region->last + kept, page_size) : start_of_last(region));
}

void shrink_ends(Heap *heap) {
    shrink_each(heap, start_of_last);
}

void shrink_to_nothing(Heap *heap) {
    for (Region *region; (region = heap->regions);) {
        if (!kernel_unmap(region->blocks.start, span_size(region->blocks)))
            kernel_release(region->blocks);
        growth_remove_region(heap, region);
    }
    heap->counts = (HeapCounts){0};
}
