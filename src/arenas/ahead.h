/* How much memory is made ready for slabs ahead of their need. None of this takes a lock. */
#pragma once

#include "base/common.h"

/* How many frames to fault in at once, when `taken` absent ones are about to be used; or 0. */
size_t ahead_populated_frames(size_t pool_bytes, size_t taken);

/* For a while, no page is made resident ahead of its use. */
void ahead_note_trim(void);

/* Finds out whether the process has locked its memory. The page's contents are lost. */
void ahead_test_for_locking(char *unused_page);

/* Whether a new chunk is worth its unused frames, for slots of this size. */
bool ahead_allows_chunk(size_t slot_size);
