/* All that libmm has from the kernel. None of it is a root: its tables and its free blocks are full
 * of pointers that the program no longer has. */
#pragma once

#include "base/common.h"

/* Before libmm maps anything. */
void own_memory_watch(void);

/* Whoever holds this lock must not map anything. False if the list is not complete. */
bool own_memory_lock(void);
void own_memory_unlock(void);

/* The lowest span that ends above this address; empty if there is none. Needs the lock. */
Span own_memory_from(const void *address);
