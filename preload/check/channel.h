/* The way to mm-check: a file of its making that every checked process maps at its start. After
 * that, a note needs no descriptor, no right and no memory, so the program cannot starve it. */
#pragma once

#include "checks/link.h"

/* False if it cannot be mapped. Notes then go nowhere. */
bool channel_open(const char *path);

/* Both leave errno alone, and are safe in a signal handler and in a child of vfork. */
void channel_add(Note *note, const char *bytes, size_t length);
bool channel_send(Note *note, Ending ending);
