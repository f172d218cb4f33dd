/* Writes profiles and snapshots to their files, at each of the moments that can ask for one.
 * MM_SIGNAL also prints the other reports. */
#pragma once

#include "base/common.h"

typedef enum DumpKind { DUMP_PROFILE, DUMP_SNAPSHOT, DUMP_KINDS } DumpKind;

/* Installs the handler, if MM_SIGNAL is set. */
void dump_listen_for_signal(void);

/* A signal has come, and has not been served yet. */
extern bool dump_is_due HIDDEN;
void dump_serve_signal(void);

/* These tell the user if the program has replaced the handler. The second is for frequent use. */
void dump_check_signal_handler(void);
void dump_watch_signal_handler(void);

void dump_at_exit(void);

/* Call this as the live bytes grow; it writes when they are well past the last peak written. */
void dump_if_at_peak(size_t live);

/* To PATH.snapshot, unless another thread is writing a file. */
void dump_snapshot_beside(const char *path);

/* Writes to `path`, or if that is NULL beside the variable's path. Returns 0 or an errno value. */
int dump_on_request(DumpKind kind, const char *path);

void dump_after_fork_in_child(void);
