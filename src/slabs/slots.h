/* What the fast paths leave to be done for a slot. Each function takes the lock that it needs. */
#pragma once

#include "slabs/arena.h"

/* Frees a slot that is live or taken out, as `expected` says, and returns true; or changes nothing.
 * `balance` is the caller's, and one that has no calls left will do for a thread that has none. */
bool slot_free(void *p, SlotState expected, Balance *balance);

/* The size of a live slot, and 0 for any other pointer. */
size_t slot_usable_size(const void *p);
