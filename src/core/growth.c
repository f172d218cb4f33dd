#include "core/growth.h"

#include <string.h>

#include "memory/address_map.h"
#include "memory/huge_pages.h"
#include "memory/kernel.h"

/* Memory that is not touched costs nothing, so grow in steps that make system calls rare. */
#define SMALL_HEAP_STEP (256 * KIB)
#define SMALL_HEAP (512 * KIB)

#define FIRST_CAPACITY (2 * MIB)

/* Short segments make short walks; long ones make small tables, which suits a heap whose small
 * requests go to slabs. */
static unsigned segment_shift_for(const Heap *heap) {
    return heap->flags & HEAP_RELAXED ? 12 : 10;
}

static void unmap_tables(const Region *region) {
    if (region->tables.start)
        kernel_unmap(region->tables.start, span_size(region->tables));
}

static bool cover(Region *region, size_t size) {
    if (size <= region->capacity)
        return true;
    size_t capacity = clamp_size(4 * size, FIRST_CAPACITY, LARGEST_BLOCK);
    size_t segment_tables = region_tables_size(capacity, region->segment_shift);
    size_t total = round_up(segment_tables + page_map_storage_size(capacity), page_size);
    char *storage = total < HUGE_PAGE_SIZE ? kernel_map(total) : kernel_map_sparse(total);
    if (!storage)
        return false;
    region_move_tables(region, storage, capacity);
    page_map_move(&region->pages, storage + segment_tables, capacity);
    unmap_tables(region);
    region->tables = (Span){storage, storage + total};
    return true;
}

/* Turns memory that the kernel has just added into a free last block. */
static void take_in(Heap *heap, Region *region, char *end, Span block) {
    Span added = {region->blocks.end, end};
    annotate_hidden(added);
    page_map_set_end(&region->pages, end);
    if (!region->last || !block_is_free(region->last))
        page_map_claim(&region->pages, (Span){added.start, added.start + HEADER_SIZE}, block);
    placement_offer(heap, region, region_append(region, span_size(added)));
}

static char *break_of(const Region *region) {
    return region->last ? region->blocks.end : region->break_origin;
}

static bool extend_to(Heap *heap, Region *region, char *end, Span block) {
    size_t size = (size_t)(end - region->blocks.start);
    if (size > LARGEST_BLOCK || !cover(region, size))
        return false;
    /* The break cannot be MAP_NORESERVE, and fork fails once it outgrows RAM. */
    bool grew = region->break_origin
                    ? kernel_fits_in_ram(2 * size) && kernel_move_break(break_of(region), end)
                    : kernel_fits_in_ram((size_t)(end - region->blocks.end)) &&
                          kernel_map_at(region->blocks.end, (size_t)(end - region->blocks.end));
    if (grew)
        take_in(heap, region, end, block);
    return grew;
}

static size_t step_for(size_t region_size) {
    return region_size < SMALL_HEAP ? SMALL_HEAP_STEP : HUGE_PAGE_SIZE;
}

bool growth_extend(Heap *heap, Region *region, size_t bytes, Span block) {
    if (heap->flags & HEAP_FIXED)
        return false;
    char *least = region->blocks.end + bytes;
    if (!region->break_origin)
        least = align_up(least, page_size);
    /* The spare header keeps the next block's header, too, on a huge page that we chose. */
    size_t step = step_for((size_t)(least - region->blocks.start));
    char *ample = align_up(least + SMALLEST_BLOCK, step);
    return (options.retain > 0 && extend_to(heap, region, ample, block)) ||
           extend_to(heap, region, least, block);
}

static Region *insert_region(Heap *heap, char *start) {
    Region *region = heap->regions + heap->region_count++;
    for (; region > heap->regions && region[-1].blocks.start > start; region--)
        region[0] = region[-1];
    *region = (Region){.blocks = {start, start}, .segment_shift = segment_shift_for(heap)};
    page_map_init(&region->pages, start, &heap->counts.pages);
    return region;
}

static void remove_region(Heap *heap, Region *region) {
    unmap_tables(region);
    Region *end = heap->regions + --heap->region_count;
    memmove(region, region + 1, (size_t)(end - region) * sizeof *region);
}

static Span block_at(char *start, const Request *request) {
    start += placement_gap(start, request);
    return (Span){start, start + block_size_for(request->size)};
}

static bool extend_for(Heap *heap, Region *region, const Request *request) {
    bool ends_free = region->last && block_is_free(region->last);
    Span block = block_at(ends_free ? (char *)region->last : region->blocks.end, request);
    return growth_extend(heap, region, (size_t)(block.end - region->blocks.end), block);
}

/* Skipping to a boundary lets the first stretch become a huge page too. What is skipped costs only
 * address space, which matters only under a limit. */
static size_t break_alignment(const Heap *heap) {
    bool skips = (heap->flags & HEAP_RELAXED) && huge_pages_enabled() && !kernel_limits_memory();
    return skips ? HUGE_PAGE_SIZE : GRANULE;
}

static Region *start_on_break(Heap *heap, const Request *request) {
    char *origin = kernel_break();
    if (origin == (char *)-1)
        return NULL;
    Region *region = insert_region(heap, align_up(origin, break_alignment(heap)));
    region->break_origin = origin;
    if (extend_for(heap, region, request))
        return region;
    remove_region(heap, region);
    return NULL;
}

/* Each new mapping is half as large as the heap, so that their number stays small even where none
 * can be extended. Near a limit, it halves until it fits. */
static Region *start_on_mapping(Heap *heap, const Request *request) {
    size_t least = round_up(placement_sure_size(request), page_size);
    size_t size = max_size(least, min_size(heap->counts.used / 2, LARGEST_BLOCK / 2));
    size = round_up(size, step_for(size));
    char *start = NULL;
    while (size <= LARGEST_BLOCK && !(start = kernel_map_with_room(size, HUGE_PAGE_SIZE)) &&
           size > least)
        size = max_size(least, round_up(size / 2, page_size));
    if (!start)
        return NULL;
    Region *region = insert_region(heap, start);
    if (!cover(region, size)) {
        kernel_unmap(start, size);
        remove_region(heap, region);
        return NULL;
    }
    take_in(heap, region, start + size, block_at(start, request));
    return region;
}

static Region *break_region(Heap *heap) {
    for (unsigned i = 0; i < heap->region_count; i++)
        if (heap->regions[i].break_origin)
            return &heap->regions[i];
    return NULL;
}

static Region *grow_somewhere(Heap *heap, const Request *request) {
    bool can_add = heap->region_count < MOST_REGIONS;
    Region *region = break_region(heap);
    if (region && extend_for(heap, region, request))
        return region;
    if (!region && can_add && (heap->flags & HEAP_USES_BREAK)) {
        region = start_on_break(heap, request);
        if (region)
            return region;
    }
    for (region = heap->regions; region < heap->regions + heap->region_count; region++)
        if (!region->break_origin && extend_for(heap, region, request))
            return region;
    return can_add ? start_on_mapping(heap, request) : NULL;
}

Hole growth_make_room(Heap *heap, const Request *request) {
    Region *region = heap->flags & HEAP_FIXED ? NULL : grow_somewhere(heap, request);
    return (Hole){region, region ? region->last : NULL};
}

/* Ends the region at `end`, which is in its free last block or at that block's start. */
static void shrink_to(Heap *heap, Region *region, char *end) {
    Block *last = region->last;
    if (!region->break_origin)
        end = align_up(end, page_size);
    if (end > (char *)last && end < (char *)last + SMALLEST_BLOCK)
        end += page_size;
    Span lost = {end, region->blocks.end};
    if (lost.start >= lost.end || (region->break_origin && kernel_break() != lost.end))
        return;
    address_map_release(lost);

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
        remove_region(heap, region);
}

/* From the top down, because a region may be removed. */
static void shrink_each(Heap *heap, char *(*choose_end)(const Region *)) {
    for (unsigned i = heap->region_count; i-- > 0;) {
        Region *region = &heap->regions[i];
        if (block_is_free(region->last) && region_links(region, region->last))
            shrink_to(heap, region, choose_end(region));
    }
}

static char *start_of_last(const Region *region) {
    return (char *)region->last;
}

/* A mapping keeps its size while it holds anything: what it gave up, it might not get back. */
static char *end_of_resident(const Region *region) {
    char *end = page_map_dirty_end(&region->pages);
    if (region->break_origin)
        return align_up(end, step_for((size_t)(end - region->blocks.start)));
    bool is_vacant =
        (char *)region->last == region->blocks.start && end <= (char *)region->last + page_size;
    return is_vacant ? region->blocks.start : region->blocks.end;
}

static char *end_with_nothing_retained(const Region *region) {
    return region->break_origin ? start_of_last(region) : end_of_resident(region);
}

void growth_retreat(Heap *heap) {
    shrink_each(heap, options.retain == 0 ? end_with_nothing_retained : end_of_resident);
}

void growth_trim(Heap *heap) {
    shrink_each(heap, start_of_last);
}

void growth_abandon(Heap *heap) {
    for (unsigned i = 0; i < heap->region_count; i++) {
        const Region *region = &heap->regions[i];
        if (!kernel_unmap(region->blocks.start, span_size(region->blocks)))
            kernel_release(region->blocks);
        unmap_tables(region);
    }
    heap->region_count = 0;
    heap->counts = (HeapCounts){.pages.refaulted = heap->counts.pages.refaulted};
}

bool growth_adopt_buffer(Heap *heap, Span buffer) {
    buffer = (Span){align_up(buffer.start, GRANULE), align_down(buffer.end, GRANULE)};
    size_t capacity =
        min_size(excess((uintptr_t)buffer.end, (uintptr_t)buffer.start), LARGEST_BLOCK);
    size_t tables = region_tables_size(capacity, segment_shift_for(heap));
    if (capacity < tables + SMALLEST_BLOCK)
        return false;
    memset(buffer.start, 0, tables);
    Region *region = insert_region(heap, buffer.start + tables);
    region_move_tables(region, buffer.start, capacity);
    placement_offer(heap, region, region_append(region, capacity - tables));
    return true;
}
