/* Pages that are followed by an inaccessible one, from mappings of the checker's own. Everything in
 * those is inaccessible but what has been taken. */
#pragma once

#include "base/common.h"

/* Makes this many bytes of zeroed pages accessible, and returns their end. NULL past the limits of
 * the kernel or of the machine's memory, which guard mode says once. */
char *guards_take(size_t size);

/* Makes such pages inaccessible and drops their contents. */
void guards_hide(Span pages);

/* Lets hidden pages be taken again. */
void guards_give(Span pages);

/* Needs no lock. */
bool guards_hold(const void *address);
