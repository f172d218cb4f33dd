#include "process/survey.h"

#include "core/parking.h"
#include "page_heap/mapped.h"

/* `piece` is a chunk. Its slabs may have changed since its header was read. */
static int visit_slabs(Piece piece, PieceVisitor visit, void *context) {
    Span rest = piece.payload;
    int result = 0;
    while (result == 0 && rest.start < rest.end) {
        SlabView view;
        char *start = rest.start;
        while (start < rest.end && !(view_slab(start, &view) && view.span.end <= rest.end))
            start = align_up(start + 1, FRAME_SIZE);
        piece.kind = PIECE_FREE;
        piece.payload = (Span){rest.start, start < rest.end ? start : rest.end};
        if (start > rest.start)
            result = visit(&piece, context);
        if (result != 0 || start >= rest.end)
            break;
        piece.kind = PIECE_SLAB;
        piece.payload = view.span;
        piece.slab = &view;
        result = visit(&piece, context);
        rest.start = align_up(view.span.end, FRAME_SIZE);
    }
    return result;
}

static int visit_batch(const ExtentBatch *batch, PieceVisitor visit, void *context) {
    for (const Extent *extent = batch->extents; extent < batch->extents + batch->count; extent++) {
        bool has_slabs = !extent->is_free && extent->role == ROLE_CHUNK;
        bool is_free = extent->is_free || large_is_cached(extent->payload);
        Piece piece = {.kind = is_free ? PIECE_FREE : PIECE_LIVE,
                       .payload = {extent->payload, extent->payload + extent->usable},
                       .area_kind = batch->on_break ? AREA_BREAK : AREA_MAPPING,
                       .area = batch->region};
        int result = has_slabs ? visit_slabs(piece, visit, context) : visit(&piece, context);
        if (result != 0)
            return result;
    }
    return 0;
}

/* Visits the heap's blocks from `*cursor` to the end of that region, or of the heap. */
static int visit_heap(Heap *heap, char **cursor, bool one_region, PieceVisitor visit,
                      void *context) {
    ExtentBatch batch;
    char *region = NULL;
    for (;;) {
        heap_read_batch(heap, *cursor, EXTENT_BATCH, &batch);
        if (batch.count == 0 || (one_region && region && batch.region.start != region))
            return 0;
        region = batch.region.start;
        *cursor = batch.extents[batch.count - 1].payload + batch.extents[batch.count - 1].usable;
        int result = visit_batch(&batch, visit, context);
        if (result != 0)
            return result;
    }
}

/* The arena that has the lowest block at or above `from`, and that block's region. */
static Heap *next_arena(const char *from, Span *region) {
    Heap *lowest = NULL;
    EACH_HEAP (heap) {
        ExtentBatch batch;
        if (!is_arena_heap(heap))
            continue;
        heap_read_batch(heap, from, 1, &batch);
        if (batch.count > 0 && (!lowest || batch.region.start < region->start)) {
            lowest = heap;
            *region = batch.region;
        }
    }
    return lowest;
}

static int visit_process(PieceVisitor visit, void *context) {
    char *cursor = NULL;
    int result = 0;
    for (Span mapped = mapped_from(NULL); result == 0;) {
        Span region;
        Heap *arena = next_arena(cursor, &region);
        if (mapped.start && (!arena || mapped.start < region.start)) {
            if (mapped.start >= cursor) {
                result =
                    visit(&(Piece){PIECE_LIVE, mapped, NULL, AREA_MAPPED_BLOCK, mapped}, context);
                cursor = mapped.end;
            }
            mapped = mapped_from(mapped.end);
        } else if (arena) {
            result = visit_heap(arena, &cursor, true, visit, context);
        } else {
            break;
        }
    }
    return result;
}

int survey_pieces(Heap *heap, PieceVisitor visit, void *context) {
    char *cursor = NULL;
    if (heap && heap->parking) {
        heap_lock(heap);
        parking_sweep(heap, SIZE_MAX);
        heap_unlock(heap);
    }
    return heap ? visit_heap(heap, &cursor, false, visit, context) : visit_process(visit, context);
}

int survey_blocks_of(const Piece *piece, BlockVisitor visit, void *context) {
    if (piece->kind != PIECE_SLAB)
        return visit(piece->payload, piece->kind == PIECE_LIVE, context);
    return view_blocks(piece->slab, visit, context);
}

typedef struct BlockWalk {
    BlockVisitor visit;
    void *context;
} BlockWalk;

static int expand_piece(const Piece *piece, void *context) {
    const BlockWalk *walk = context;
    return survey_blocks_of(piece, walk->visit, walk->context);
}

int survey_blocks(Heap *heap, BlockVisitor visit, void *context) {
    return survey_pieces(heap, expand_piece, &(BlockWalk){visit, context});
}

static int add_if_free(Span block, bool is_used, void *sum) {
    *(size_t *)sum += is_used ? 0 : span_size(block);
    return 0;
}

size_t survey_free_bytes(Heap *heap) {
    size_t sum = 0;
    survey_blocks(heap, add_if_free, &sum);
    return sum;
}

size_t survey_resident_bytes(void) {
    size_t bytes = 0;
    Span area;
    for (char *from = NULL; next_arena(from, &area); from = area.end)
        bytes += kernel_resident_bytes(area);
    for (area = mapped_from(NULL); area.start; area = mapped_from(area.end))
        bytes += kernel_resident_bytes(area);
    return bytes;
}

static int check_piece(const Piece *piece, void *context) {
    Breach *breach = context;
    if (piece->kind == PIECE_SLAB)
        *breach = view_check(piece->payload.start);
    return breach->what != NULL;
}

Breach survey_check(Heap *heap) {
    if (heap)
        return heap_check(heap);
    Breach breach = {NULL, NULL};
    EACH_HEAP (each)
        if (!breach.what && is_arena_heap(each))
            breach = heap_check(each);
    if (!breach.what)
        survey_pieces(NULL, check_piece, &breach);
    return breach;
}
