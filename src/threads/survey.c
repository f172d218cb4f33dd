#include "threads/survey.h"

#include "memory/kernel.h"
#include "threads/arena.h"
#include "threads/huge.h"
#include "threads/shelves.h"

/* False if the slab has gone since its header was read. */
static bool view_slab(const char *payload, SlabView *view, Breach *breach) {
    Slab *slab = slab_at(window_find(payload), payload);
    bool held;
    SlabOwner *owner = shelves_lock_owner(slab, &held);
    if (!owner)
        return false;
    if (view)
        slab_view(slab, view);
    else
        *breach = slab_check(slab);
    lock_release(&owner->lock, held);
    return true;
}

static int visit_batch(const ExtentBatch *batch, PieceVisitor visit, void *context) {
    for (const Extent *extent = batch->extents; extent < batch->extents + batch->count; extent++) {
        SlabView view;
        Piece piece = {.kind = PIECE_FREE,
                       .payload = {extent->payload, extent->payload + extent->usable},
                       .slab = &view,
                       .area_kind = batch->on_break ? AREA_BREAK : AREA_MAPPING,
                       .area = batch->region};
        if (!extent->is_free && extent->role != ROLE_SLAB)
            piece.kind = extent->role == ROLE_CACHED ? PIECE_CACHED : PIECE_LIVE;
        else if (!extent->is_free && view_slab(extent->payload, &view, NULL))
            piece.kind = PIECE_SLAB;
        int result = visit(&piece, context);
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
    for (size_t index = 0; arena_at(index); index++) {
        ExtentBatch batch;
        heap_read_batch(arena_at(index), from, 1, &batch);
        if (batch.count > 0 && (!lowest || batch.region.start < region->start)) {
            lowest = arena_at(index);
            *region = batch.region;
        }
    }
    return lowest;
}

static int visit_process(PieceVisitor visit, void *context) {
    char *cursor = NULL;
    int result = 0;
    while (result == 0) {
        Span region;
        Heap *arena = next_arena(cursor, &region);
        Span huge = huge_from(cursor);
        if (huge.start && (!arena || huge.start < region.start)) {
            if (huge.start >= cursor)
                result = visit(&(Piece){PIECE_LIVE, huge, NULL, AREA_HUGE, huge}, context);
            cursor = huge.end;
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
    return heap ? visit_heap(heap, &cursor, false, visit, context) : visit_process(visit, context);
}

int survey_blocks_of(const Piece *piece, BlockVisitor visit, void *context) {
    if (piece->kind != PIECE_SLAB)
        return visit(piece->payload, piece->kind == PIECE_LIVE, context);
    char *frame = (char *)block_of(piece->payload.start);
    for (size_t word = 0; word < FRAME_WORDS; word++) {
        for (uint64_t bits = piece->slab->starts[word]; bits; bits &= bits - 1) {
            size_t granule = word * WORD_BITS + lowest_bit(bits);
            char *start = frame + granule * GRANULE;
            int result = visit((Span){start, start + slab_view_size(piece->slab, granule)},
                               bitmap_test(piece->slab->live, granule), context);
            if (result != 0)
                return result;
        }
    }
    return 0;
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

size_t survey_resident_bytes(void) {
    size_t bytes = 0;
    Span area;
    for (char *from = NULL; next_arena(from, &area); from = area.end)
        bytes += kernel_resident_bytes(area);
    for (area = huge_from(NULL); area.start; area = huge_from(area.end))
        bytes += kernel_resident_bytes(area);
    return bytes;
}

static int check_piece(const Piece *piece, void *context) {
    Breach *breach = context;
    if (piece->kind == PIECE_SLAB)
        view_slab(piece->payload.start, NULL, breach);
    return breach->what != NULL;
}

Breach survey_check(Heap *heap) {
    if (heap)
        return heap_check(heap);
    Breach breach = {NULL, NULL};
    for (size_t index = 0; !breach.what && arena_at(index); index++)
        breach = heap_check(arena_at(index));
    if (!breach.what)
        survey_pieces(NULL, check_piece, &breach);
    return breach;
}
