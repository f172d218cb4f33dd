/* libc, libstdc++ and the loader keep some blocks for good. Their own clean-up functions are unsafe
 * while other threads run, so instead a block is excused if one of these libraries allocated it and
 * can still reach it. What strdup or new gave to the program, they cannot reach. */
#pragma once

#include "checks/graph.h"

#define MOST_SPANS 32

typedef struct Spans {
    size_t count;
    Span spans[MOST_SPANS];
} Spans;

typedef struct Runtime {
    Spans loader_code;
    Spans code;
    Spans data;
    Span gobject_code;
    Span own_data; /* empty if libmm is a part of the program */
} Runtime;

/* Before the locks are taken. */
void runtime_survey(Runtime *runtime);

/* Before the other blocks are marked. */
void runtime_excuse(const Runtime *runtime, Graph *graph);

/* Afterwards, for those that it keeps only because the program has not closed or joined them. */
void runtime_blame_program(Graph *graph);
