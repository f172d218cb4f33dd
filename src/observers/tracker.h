/* Remembers where blocks were allocated: all of them for the leak report, and the sampled ones for
 * the profile. Its tables are mappings of their own, outside the heap that they describe. */
#pragma once

#include "observers/stack.h"

/* In the order of pprof's heap profiles. */
enum { ALLOCATED_OBJECTS, ALLOCATED_BYTES, LIVE_OBJECTS, LIVE_BYTES, MEASURES };

/* A call stack that has allocated. It is never freed, and its frames never change. */
typedef struct Origin {
    struct Origin *next_in_bucket;
    struct Origin *older;
    double estimates[MEASURES];
    uint32_t number; /* from 0, in order of appearance */
    uint32_t depth;
    const char *frames[];
} Origin;

typedef struct Tracked {
    const char *address; /* NULL for none */
    size_t size;         /* as requested */
    size_t weight;       /* the bytes that it stands for in the profile */
    Origin *origin;
    bool is_excused; /* for the leak report's use */
} Tracked;

void tracker_add(const void *p, size_t size, size_t weight, const Stack *stack);

/* Call this before the block is freed: afterwards, its address may be in use again. */
Tracked tracker_remove(const void *p);

/* Undoes tracker_remove. */
void tracker_restore(const Tracked *block);

/* Figures for one origin, copied out so that they can be printed with no lock held. */
typedef struct Row {
    const Origin *origin;
    double values[MEASURES];
} Row;

typedef struct Rows {
    Row *rows; /* indexed by the origin's number, until the caller reorders them */
    size_t count;
    size_t mapped_size;
} Rows;

/* The table of blocks, for a caller that holds the tracker's lock. */
typedef struct TrackedTable {
    Tracked *entries;
    size_t capacity;
} TrackedTable;

Tracked *tracker_find(const TrackedTable *table, const void *p);

/* Copies each origin's estimates. If `adjust` is not NULL, it is called while the lock is still
 * held. False when there is no memory. */
bool tracker_copy(Rows *rows, void (*adjust)(Rows *, const TrackedTable *, void *), void *context);
void tracker_free_rows(const Rows *rows);
