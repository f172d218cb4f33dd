/* Reports the errors that the checks find. One that recurs is only counted. Hold no lock. */
#pragma once

#include "checks/registry.h"

/* The program has changed this byte at some earlier time. `noticed` is NULL except for a block that
 * is being freed or resized. */
void findings_report_write(const Known *block, const char *address, const Origin *noticed);

/* `verb` is "read", "write" or "access". The block may have no address. */
void findings_report_access(const Known *block, const char *address, const char *verb,
                            const Origin *access);

void findings_report_call(const char *function, const char *what, const void *address,
                          const Origin *call);

/* How many there have been so far. */
size_t findings_count(void);

/* Says which ones have recurred. */
void findings_summarize(void);

void findings_after_fork_in_child(void);
