#include "core/growth.h"

#include <string.h>

/* Memory that is not touched costs nothing, so a little to spare makes system calls rare. */
#define GROWTH_PADDING (128 * KIB)

/* Records are small, and their address space is never given back. */
#define RECORDS_PADDING (32 * KIB)

#define FIRST_CAPACITY (2 * MIB)

/* The break cannot be MAP_NORESERVE, and fork fails once it outgrows RAM. Only blocks this large
 * can get it there, by being left untouched. */
#define SMALLEST_SPARSE_BLOCK (4 * MIB)

bool break_is_ours;

/* Short segments make short walks, and long ones small tables. */
static unsigned segment_shift_for(const Heap *heap) {
    return heap->flags & HEAP_FOR_LARGE ? 14 : 10;
}

static size_t padding_for(const Heap *heap) {
    return heap->flags & HEAP_FOR_RECORDS ? RECORDS_PADDING : GROWTH_PADDING;
}

static void unmap_tables(Heap *heap, Region *region) {
    placement_drop_added_indexes(heap, region);
    if (region->tables.start && !kernel_unmap(region->tables.start, span_size(region->tables)))
        kernel_release(region->tables);
}

static bool cover(Heap *heap, Region *region, size_t size) {
    if (size <= region->capacity)
        return true;
    size_t capacity = clamp_size(4 * size, FIRST_CAPACITY, LARGEST_BLOCK);
    size_t segment_tables = region_tables_size(capacity, region->segment_shift);
    size_t total = round_up(segment_tables + page_map_storage_size(capacity), page_size);
    char *storage = total < HUGE_PAGE_SIZE ? kernel_map(total) : kernel_map_sparse(total);
    if (!storage)
        return false;
    region_move_tables(region, storage, capacity);
    page_map_move(&region->pages, storage + segment_tables);
    unmap_tables(heap, region);
    region->tables = (Span){storage, storage + total};
    return true;
}

/* Turns memory that the kernel has just added into a free last block. */
static void take_in(Heap *heap, Region *region, char *end, Span dense) {
    Span added = {region->blocks.end, end};
    annotate_hidden(added);
    page_map_set_end(&region->pages, end);
    if (!region->last || !block_is_free(region->last))
        page_map_claim(&region->pages, (Span){added.start, added.start + HEADER_SIZE}, dense);
    placement_offer(heap, region, region_append(region, span_size(added)));
}

static bool move_break(const Region *region, char *end) {
    size_t size = (size_t)(end - region->blocks.start);
    if (end - region->blocks.end >= (ptrdiff_t)SMALLEST_SPARSE_BLOCK && size > GIB &&
        !kernel_fits_in_ram((size_t)2 << floor_log2(size)))
        return false;
    return kernel_move_break(region->last ? region->blocks.end : region->break_origin, end);
}

static bool extend_to(Heap *heap, Region *region, char *end, Span dense) {
    size_t size = (size_t)(end - region->blocks.start);
    bool grew = size <= LARGEST_BLOCK && cover(heap, region, size) &&
                (region->break_origin
                     ? move_break(region, end)
                     : kernel_map_at(region->blocks.end, (size_t)(end - region->blocks.end)));
    if (grew)
        take_in(heap, region, end, dense);
    return grew;
}

/* A huge page has to be mapped as a whole at its first touch. So growth ends
 * on a boundary where that is wanted, and otherwise stops short of one: then a header brings in no
 * huge page even where the system's setting is `always`. */
static char *ample_end(const Heap *heap, char *least, Span dense) {
    char *boundary = align_up(least + SMALLEST_BLOCK, HUGE_PAGE_SIZE);
    if (dense.start && !is_aligned(dense.start, HUGE_PAGE_SIZE))
        return boundary;
    char *padded = align_up(least + padding_for(heap), page_size);
    char *short_of_boundary = boundary - page_size;
    return padded >= boundary && short_of_boundary >= least + SMALLEST_BLOCK ? short_of_boundary
                                                                             : padded;
}

bool growth_extend(Heap *heap, Region *region, char *end, Span dense) {
    return !(heap->flags & HEAP_FIXED) &&
           ((LOAD(options.retain) > 0 &&
             extend_to(heap, region, ample_end(heap, end, dense), dense)) ||
            extend_to(heap, region, region->break_origin ? end : align_up(end, page_size), dense));
}

void growth_follow_rule(const Heap *heap, Region *region) {
    region->indexes = heap->flags & HEAP_BEST_FIT ? NULL : &region->plain_index;
    region->plain_index.alignment = GRANULE;
}

/* NULL if every record is taken. */
static Region *add_region(Heap *heap, char *start) {
    Region *region = heap->records;
    while (!(heap->flags & HEAP_FIXED) && region->blocks.start)
        if (++region == heap->records + MOST_REGIONS)
            return NULL;
    Region **link = &heap->regions;
    while (*link && (*link)->blocks.start < start)
        link = &(*link)->next;
    memset(region, 0, heap->flags & HEAP_FIXED ? offsetof(Region, pages) : sizeof *region);
    region->blocks = (Span){start, start};
    region->next = *link;
    region->segment_shift = segment_shift_for(heap);
    growth_follow_rule(heap, region);
    if (!(heap->flags & HEAP_FIXED))
        page_map_init(&region->pages, start,
                      span_contains(heap->given_back, start) ? heap->given_back.end : start,
                      &heap->counts.pages);
    STORE_RELEASE(*link, region);
    return region;
}

void growth_remove_region(Heap *heap, Region *region) {
    Region **link = &heap->regions;
    while (*link != region)
        link = &(*link)->next;
    STORE(*link, region->next);
    COMPILER_FENCE();
    unmap_tables(heap, region);
    region->blocks.start = NULL;
}

static Span payload_at(char *start, const Request *request) {
    start += alignment_gap(start, request->alignment);
    return (Span){start + HEADER_SIZE, start + block_size_for(request->size)};
}

static bool extend_for(Heap *heap, Region *region, const Request *request) {
    bool ends_free = region->last && block_is_free(region->last);
    Span payload = payload_at(ends_free ? (char *)region->last : region->blocks.end, request);
    return growth_extend(heap, region, payload.end, heap_dense_part(heap, payload, request));
}

static Region *start_on_break(Heap *heap, const Request *request) {
    char *origin = kernel_break();
    Region *region = origin == (char *)-1 ? NULL : add_region(heap, align_up(origin, GRANULE));
    if (!region)
        return NULL;
    region->break_origin = origin;
    if (extend_for(heap, region, request))
        return region;
    growth_remove_region(heap, region);
    return NULL;
}

/* Near a limit, the size halves until it fits. If not even the least does, that is found at once.
 */
static char *map_up_to(char *wish, size_t *size, size_t least) {
    char *start = kernel_map_near(wish, *size);
    char *smallest = start || *size == least ? NULL : kernel_map_near(wish, least);
    if (!smallest)
        return start;
    kernel_unmap(smallest, least);
    do
        *size = max_size(least, round_up(*size / 2, page_size));
    while (!(start = kernel_map_near(wish, *size)) && *size > least);
    return start;
}

/* Each further mapping is half as large as the heap, so that their number stays small even where
 * none can be extended. */
static Region *start_on_mapping(Heap *heap, const Request *request) {
    size_t least =
        round_up(block_size_for(request->size) + request->alignment + GRANULE, page_size);
    size_t size = max_size(least, min_size(heap->counts.used / 2, LARGEST_BLOCK / 2));
    size = round_up(size + (LOAD(options.retain) > 0 ? padding_for(heap) : 0), page_size);
    if (!heap->home || heap_region_of(heap, heap->home) || heap->frozen)
        heap->home = kernel_suggest_room();
    char *start = size <= LARGEST_BLOCK ? map_up_to(heap->home, &size, least) : NULL;
    if (!start)
        return NULL;
    Region *region = add_region(heap, start);
    if (!region || !cover(heap, region, size)) {
        kernel_unmap(start, size);
        if (region)
            growth_remove_region(heap, region);
        return NULL;
    }
    take_in(heap, region, start + size, heap_dense_part(heap, payload_at(start, request), request));
    return region;
}

static Region *grow_somewhere(Heap *heap, const Request *request) {
    Region *on_break = heap->regions;
    while (on_break && !on_break->break_origin)
        on_break = on_break->next;
    if (on_break && extend_for(heap, on_break, request))
        return on_break;
    if (!on_break && (heap->flags & HEAP_USES_BREAK) && LOAD(break_is_ours) && !heap->frozen) {
        on_break = start_on_break(heap, request);
        if (on_break)
            return on_break;
    }
    EACH_REGION (region, heap)
        if (!region->break_origin && extend_for(heap, region, request))
            return region;
    return start_on_mapping(heap, request);
}

Hole growth_make_room(Heap *heap, const Request *request) {
    Region *region = heap->flags & HEAP_FIXED ? NULL : grow_somewhere(heap, request);
    return (Hole){region, region ? region->last : NULL};
}

bool growth_adopt_buffer(Heap *heap, Span buffer) {
    buffer = (Span){align_up(buffer.start, GRANULE), align_down(buffer.end, GRANULE)};
    size_t capacity =
        min_size(excess((uintptr_t)buffer.end, (uintptr_t)buffer.start), LARGEST_BLOCK);
    size_t tables = region_tables_size(capacity, segment_shift_for(heap));
    if (capacity < tables + SMALLEST_BLOCK)
        return false;
    memset(buffer.start, 0, tables);
    Region *region = add_region(heap, buffer.start + tables);
    region_move_tables(region, buffer.start, capacity);
    placement_offer(heap, region, region_append(region, capacity - tables));
    return true;
}
