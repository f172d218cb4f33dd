/* The live blocks, and which of them can be reached from where. */
#pragma once

#include "traces/block_table.h"

typedef enum State {
    UNREACHED,
    REACHED,
    POSSIBLY_LOST,   /* every path to it has a pointer into the middle of a block */
    KEPT_BY_RUNTIME, /* libc, libstdc++ or the loader allocated it and can still reach it */
    LOST,
    LOST_WITH_OTHER,
} State;

typedef struct Node {
    char *start;
    size_t size;
    const Origin *origin;
    uint32_t leader; /* for LOST_WITH_OTHER: the block through which it was found */
    uint32_t state : 3;
    uint32_t is_inherited : 1;
    uint32_t is_runtimes : 1;
    uint32_t is_bare : 1; /* it has no red zones, and so may have slack */
    uint32_t is_ignored : 1;
    uint32_t is_pointed_into : 1;
    uint32_t has_prefix : 1; /* a pointer into it is as good as one to its start */
    uint32_t slack : 23;     /* what malloc_usable_size lets the program use beyond `size` */
} Node;

static inline Span node_contents(const Node *node) {
    return (Span){node->start, node->start + node->size + node->slack};
}

typedef struct Graph {
    Node *nodes; /* in address order */
    size_t count;
    Span extent;
    char **starts;
    char **group_starts; /* every so many of those: a table that the cache can hold */
    uint32_t *pending;   /* after it, there is room for a word for each node */
    size_t pending_count;
    int page_map; /* the kernel's, or -1 */
    Span mapping;
} Graph;

/* False when there is no memory. The caller holds the table's lock until it has done marking. */
bool graph_build(Graph *graph, const BlockTable *table);
void graph_free(const Graph *graph);

/* Gives this state to every unreached block that the memory leads to. KEPT_BY_RUNTIME follows only
 * pointers to the starts of the runtime's blocks. Call these after careful_begin. */
void graph_mark_from(Graph *graph, Span memory, State state);
void graph_mark_node(Graph *graph, Node *node, State state);

/* Sorts the rest into the possibly lost, the lost, and those that a lost one points to. A cycle has
 * one lost block. */
void graph_find_lost(Graph *graph);

/* NULL if there is none. */
Node *graph_node_holding(const Graph *graph, const void *address);

/* The lost block that this one was lost with. */
const Node *graph_leader_of(const Graph *graph, Node *node);
