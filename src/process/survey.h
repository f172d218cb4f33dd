/* Walks and checks whole heaps, safely while other threads use them. No lock is held
 * during a visit, so the result is exact only for memory that nobody is changing. */
#pragma once

#include "slabs/view.h"

typedef enum PieceKind { PIECE_FREE, PIECE_LIVE, PIECE_SLAB } PieceKind;
typedef enum AreaKind { AREA_BREAK, AREA_MAPPING, AREA_MAPPED_BLOCK } AreaKind;

/* A block of the core, a mapped block, a slab, or free frames of a chunk. */
typedef struct Piece {
    PieceKind kind;
    Span payload;
    const SlabView *slab; /* for PIECE_SLAB */
    AreaKind area_kind;
    Span area; /* the region or mapping that it lies in */
} Piece;

typedef int (*PieceVisitor)(const Piece *piece, void *context);

/* In all of these, a NULL heap stands for the process heap. The walks go in address order, and stop
 * with the first value that is not 0. */
int survey_pieces(Heap *heap, PieceVisitor visit, void *context);

/* What the program sees: slots rather than slabs. */
int survey_blocks(Heap *heap, BlockVisitor visit, void *context);
int survey_blocks_of(const Piece *piece, BlockVisitor visit, void *context);

size_t survey_free_bytes(Heap *heap);

/* What the kernel says is resident of the process heap. */
size_t survey_resident_bytes(void);

Breach survey_check(Heap *heap);
