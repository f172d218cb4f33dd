/* A recording's live bytes and RSS over time, in a fixed number of steps that lengthen as the run
 * goes on. The caller serialises access. */
#pragma once

#include "observers/recording_file.h"

/* Nanoseconds on the monotonic clock. */
uint64_t timeline_now(void);

void timeline_start(Heading *heading);

/* Enters the heading's live bytes. The RSS may be a moment old, unless `wants_rss`. */
void timeline_note(Heading *heading, bool wants_rss);

/* A site's live bytes at the end of each step. A site that does not change is not touched, so its
 * steps may be shorter than the heading's by now, and its later ones missing. */
#define HISTORY_POINTS 128

typedef struct SitePoint {
    float live;
    float noise; /* the variance that its samples have brought and taken so far */
} SitePoint;

typedef struct History {
    uint64_t step;
    uint64_t filled;
    SitePoint points[HISTORY_POINTS];
} History;

/* After timeline_note. */
void timeline_note_site(const Heading *heading, History *history, SitePoint before, SitePoint now);
