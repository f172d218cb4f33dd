/* Giving back all that is free: because the program asks, or because memory has run out. These take
 * the time that they need. The caller holds no lock. */
#pragma once

#include "base/common.h"

/* Reaches all the threads and heaps, and returns how much it released. With no barrier, other
 * threads give up their caches only at their next calls. */
size_t trim_all(bool uses_barrier);

/* A request of this size has failed. Gives up the address space that nothing is in, unless that
 * could not help; and returns whether it did. */
bool trim_to_make_room(size_t size);
