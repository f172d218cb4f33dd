/* Chooses the allocations that the profile records, and what each one stands for.
 *
 * A thread's allocated bytes are cut into intervals, and one random byte of each is chosen; the
 * block that holds it stands for the whole interval. That is unbiased, and varies far less than
 * choosing bytes independently. A block as large as an interval is always recorded, as itself. */
#pragma once

#include "base/common.h"

/* Of this thread. A smaller block is not recorded if it is at most `locals.to_skip.bytes`, and
 * then only has to be subtracted from that. */
size_t sampler_interval(void);

/* How many bytes this allocation stands for; 0 if it is not recorded. The size is not 0. */
size_t sampler_weigh(size_t size);

/* Has each thread begin anew, whatever its countdown has come to meanwhile: with this interval, or
 * for 0 as the process would have started. */
void sampler_restart(size_t interval);

void sampler_note_depth(size_t frames);
size_t sampler_current_interval(void);
