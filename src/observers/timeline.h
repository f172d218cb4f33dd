/* A recording's live bytes and RSS over time, in a fixed number of steps that lengthen as the run
 * goes on. The caller serialises access. */
#pragma once

#include "observers/recording_file.h"

/* Nanoseconds on the monotonic clock. */
uint64_t timeline_now(void);

void timeline_start(Heading *heading);

/* Enters the heading's live bytes. The RSS may be a moment old, unless `wants_rss`. */
void timeline_note(Heading *heading, bool wants_rss);
