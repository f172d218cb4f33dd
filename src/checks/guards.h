/* Pages that are followed by an inaccessible one, from mappings of the checker's own. Everything in
 * those is inaccessible but what has been taken, or opened for a bad access to go ahead. */
#pragma once

#include "checks/registry.h"

/* Makes this many bytes of zeroed pages accessible, and returns their end. NULL past the limits of
 * the kernel or of the machine's memory, which guard mode says once. */
char *guards_take(size_t size);

/* Whether the live blocks are still well within those limits. */
bool guards_are_plenty(void);

/* Says which block the pages that end at `guard` hold, or have held. `contents` is a copy of the
 * start of a freed one, or empty. */
void guards_label(const char *guard, const Known *block, Span contents);

/* Makes taken pages inaccessible and drops their contents. */
void guards_hide(Span pages);

/* Lets hidden pages be taken again. Returns the copy in their label, which no longer has it. */
Span guards_give(Span pages);

/* Needs no lock. */
bool guards_hold(const void *address);

/* For an address that they hold: the block that an access was meant for, if any is known. */
Known guards_nearest(const char *address);

/* Makes an inaccessible page readable, with what its block had there, and perhaps writable. Returns
 * how often it has been opened, or 0 if the kernel refuses. */
size_t guards_open(char *page, bool for_writing);

/* Makes it inaccessible again. It keeps what has been written, unless thousands do already. */
void guards_close(char *page);
