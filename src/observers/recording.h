/* MM_RECORD: keeps the profile's figures, their values at the peak and a timeline in a file. */
#pragma once

#include "traces/origins.h"

/* At start-up, and in each child of fork, which records only what it allocates itself. */
void recording_start(void);

/* Call this after an allocation and before a free. Hold no lock. */
void recording_count(Origin *origin, const double change[MEASURES]);

void recording_finish(void);
