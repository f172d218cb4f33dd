/* What surrounds a checked block, and what fills it once it is freed.
 *
 *   zoned:    | red zone | block | red zone |           in a larger block of the process heap
 *   guarded:  | ... red zone | block | rounding || inaccessible page |
 *   bare:     | block |                                 only its origin is wanted */
#pragma once

#include "process/process.h"
#include "traces/block_table.h"

typedef enum Shape { SHAPE_BARE, SHAPE_ZONED, SHAPE_GUARDED } Shape;

typedef struct Known {
    Record record;
    const Origin *freed_by; /* NULL while it is live */
} Known;

/* Returns the address, or NULL. `slack` is room for the block to grow into. */
char *shape_make_zoned(const Request *request, size_t slack);

/* Gives the record its shape and its address, if that can be done. */
void shape_make_guarded(Record *record, size_t alignment);

/* Enlarges a zoned block into its slack, if that is enough. */
bool shape_enlarge(Record *record, size_t size);

/* These return the first byte that the program has changed, or NULL. The zones are repaired. */
const char *shape_check_zones(const Record *record);
const char *shape_check_freed(const Record *record);

/* Makes a freed block such that a later access shows. */
void shape_poison(const Known *freed);

/* About how much memory a poisoned block holds. */
size_t shape_cost(const Record *record);

void shape_release(const Record *record);
