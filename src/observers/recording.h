/* MM_RECORD: keeps the profile's figures, their values at the peak and their history in a file. */
#pragma once

#include "traces/origins.h"

/* At start-up, and in each child of fork, which records only what it allocates itself. */
void recording_start(void);

/* For `mm-profile --pid`. False when there is no memory. */
bool recording_start_in_memory(void);
void recording_discard(void);

/* Tells this recording's blocks from those of a parent's, or an earlier one's. */
uint16_t recording_number(void);

/* Call this after an allocation and before a free. Hold no lock. */
void recording_count(Origin *origin, uint16_t number, const double change[MEASURES]);

void recording_note_private_heap(void);
void recording_finish(void);
