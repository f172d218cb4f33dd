/* Keeps each call stack once, so that a block needs only a pointer to say where it came from. */
#pragma once

#include "traces/stack.h"

/* In the order of pprof's heap profiles. */
enum { ALLOCATED_OBJECTS, ALLOCATED_BYTES, LIVE_OBJECTS, LIVE_BYTES, MEASURES };

/* It is never freed, and its frames change only as plug_ins.h says. */
typedef struct Origin {
    struct Origin *next_in_bucket;
    struct Origin *older;
    double estimates[MEASURES]; /* the profile's, as are the next two */
    uint32_t place_in_recording;
    uint32_t recording;
    uint32_t hash;
    uint32_t number;      /* from 0, in order of appearance */
    size_t blocks;        /* that the checker has seen from here */
    const char *function; /* as in Stack */
    size_t depth;
    const char *frames[];
} Origin;

static inline void origin_count_block(Origin *origin) {
    STORE(origin->blocks, LOAD(origin->blocks) + 1);
}

/* One with no frames, when there is no memory. */
Origin *origin_of(const Stack *stack);

/* The list only grows, so it needs no lock. */
Origin *origins_newest(void);

/* A call into libmm. Its stack is unwound at most once, and only if someone asks. */
typedef struct Trace {
    const void *caller;   /* the return address */
    const char *function; /* as in Stack */
    size_t claimed_size;  /* what a sized delete has said, or 0 */
    Origin *origin;
} Trace;

/* Hold no lock. Leaves errno alone. */
Origin *trace_origin(Trace *trace);
