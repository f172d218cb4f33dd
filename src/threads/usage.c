#include "threads/usage.h"

#include "threads/arena.h"

static int count_block(Span block, bool is_used, void *context) {
    Usage *usage = context;
    *(is_used ? &usage->live_bytes : &usage->free_bytes) += span_size(block);
    ++*(is_used ? &usage->live_blocks : &usage->free_blocks);
    return 0;
}

/* A plain slab is counted a word at a time: programs poll mallinfo on large heaps. */
static void count_plain_slab(const SlabView *slab, Usage *usage) {
    for (size_t word = 0; word < FRAME_WORDS; word++) {
        size_t live = count_bits(slab->live[word]);
        size_t available = count_bits(slab->starts[word]) - live;
        usage->live_blocks += live;
        usage->live_bytes += live * slab->slot_size;
        usage->free_blocks += available;
        usage->free_bytes += available * slab->slot_size;
    }
}

static int count_piece(const Piece *piece, void *context) {
    Usage *usage = context;
    size_t size = span_size(piece->payload);
    size_t free_before = usage->free_bytes;
    if (piece->kind == PIECE_SLAB && !piece->slab->is_mixed)
        count_plain_slab(piece->slab, usage);
    else
        survey_blocks_of(piece, count_block, usage);
    if (piece->kind == PIECE_SLAB)
        usage->free_slot_bytes += usage->free_bytes - free_before;
    if (piece->kind == PIECE_CACHED)
        usage->cached_bytes += size;
    if (piece->area_kind == AREA_HUGE) {
        usage->huge_bytes += size;
        usage->huge_blocks++;
    }
    usage->mapped_bytes += size + (piece->area_kind == AREA_HUGE ? 0 : HEADER_SIZE);
    return 0;
}

Usage usage_of(Heap *heap) {
    Usage usage = {0};
    survey_pieces(heap, count_piece, &usage);
    return usage;
}

size_t usage_idle_bytes(void) {
    size_t bytes = 0;
    for (size_t index = 0; arena_at(index); index++) {
        bool held = heap_lock(arena_at(index));
        bytes += arena_at(index)->counts.pages.idle;
        heap_unlock(arena_at(index), held);
    }
    return bytes;
}
