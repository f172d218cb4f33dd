#include "core/shrinking.h"

#include <string.h>

#include "core/growth.h"
#include "core/reserving.h"
#include "memory/huge_pages.h"

static void break_up(const PageMap *pages, HugePage *huge) {
    if (huge->is_unsplit)
        kernel_split_huge(huge_span(pages, huge).start);
    huge_pages_withdraw(pages, huge);
}

/* Ends the region at `end`, which is in its free last block or at that block's start. */
static void shrink_to(Heap *heap, Region *region, char *end) {
    Block *last = region->last;
    if (!region->break_origin)
        end = align_up(end, page_size);
    if (end > (char *)last && end < (char *)last + SMALLEST_BLOCK)
        end += page_size;
    Span lost = {end, region->blocks.end};
    if (lost.start >= lost.end || (heap->flags & HEAP_FOR_RECORDS) ||
        page_map_is_reserved(&region->pages, lost) ||
        (region->break_origin && kernel_break() != lost.end))
        return;
    map_release(lost);
    char *first_lost = align_up(end, page_size);
    if (!is_aligned(first_lost, HUGE_PAGE_SIZE) && first_lost < lost.end)
        break_up(&region->pages, huge_page_at(&region->pages, first_lost));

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

void shrink_released_ends(Heap *heap) {
    shrink_each(heap, end_of_resident);
}

void shrink_indexes(Heap *heap) {
    EACH_REGION (region, heap)
        placement_drop_added_indexes(heap, region);
}

void shrink_end(Heap *heap, Region *region) {
    shrink_to(heap, region, start_of_last(region));
}

void shrink_ends(Heap *heap) {
    heap_await_all_pages(heap);
    shrink_each(heap, start_of_last);
}

/* A table is all zeros where it describes one long hole. */
static void release_empty_pages(Span table) {
    char *run = table.start;
    for (char *page = table.start; page <= table.end; page += page_size) {
        if (page < table.end && page[0] == 0 && memcmp(page, page + 1, page_size - 1) == 0)
            continue;
        if (page > run + page_size)
            kernel_release((Span){run, page});
        run = page + page_size;
    }
}

size_t shrink_fully(Heap *heap) {
    size_t before = dirty_bytes(&heap->counts.pages);
    shrink_ends(heap);
    shrink_indexes(heap);
    size_t after = dirty_bytes(&heap->counts.pages);
    /* Reading the tables is worth it once the heap has halved. */
    EACH_REGION (region, heap) {
        if (after < region->pages.most_dirty / 2) {
            region->pages.most_dirty = after;
            release_empty_pages(region->tables);
        }
    }
    return excess(before, after);
}

void shrink_to_one_hole(Heap *heap, Region *region) {
    placement_drop_added_indexes(heap, region);
    Block *hole = region_clear(region);
    placement_offer(heap, region, hole);
    page_map_vacate(&region->pages, region->blocks, (Span){block_payload(hole), block_end(hole)});
    heap->counts = (HeapCounts){.pages = heap->counts.pages};
}

void shrink_to_nothing(Heap *heap) {
    for (Region *region; (region = heap->regions);) {
        if (!kernel_unmap(region->blocks.start, span_size(region->blocks)))
            kernel_release(region->blocks);
        page_map_set_end(&region->pages, region->blocks.start);
        growth_remove_region(heap, region);
    }
    heap->frozen = NULL;
    heap->counts = (HeapCounts){0};
}
