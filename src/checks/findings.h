/* Reports the errors that the checks find, to mm-check or else to the log. One that recurs is only
 * counted. Hold no lock. */
#pragma once

#include "checks/registry.h"

/* The program has changed this byte at some earlier time. `noticed` is NULL except for a block that
 * is being freed or resized. */
void findings_report_write(const Known *block, const char *address, const Origin *noticed);

/* `verb` is "read", "write" or "access". The block may have no address. */
void findings_report_access(const Known *block, const char *address, const char *verb,
                            const Origin *access);

void findings_report_call(const char *function, Fault fault, const char *what, const void *address,
                          const Origin *call);

/* The block goes to a function of another family, or to a delete that claims another size. */
void findings_report_mismatch(const Known *block, const Origin *call, size_t claimed_size);

/* A fatal signal, which is not counted. The verb is NULL unless it comes from a bad access. */
void findings_report_crash(int number, const void *address, const char *verb, const Origin *where);

/* Tells mm-check of the call that MM_FAIL has refused. */
void findings_report_refusal(const Origin *call);

/* How many there have been so far. */
size_t findings_count(void);

/* Says which ones have recurred. */
void findings_summarize(void);

void findings_after_fork_in_child(void);
