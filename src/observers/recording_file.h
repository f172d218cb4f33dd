/* The file of MM_RECORD. It is mapped and changed in place, so it is up to date however the process
 * ends, and does not grow with the length of the run. For `mm-profile --pid` it is plain memory,
 * since the process may have no right to any file. docs/formats.md has the layout. The caller
 * serialises access. */
#pragma once

#include "base/common.h"

#define RECORDING_VERSION 3
#define TIMELINE_POINTS 512

typedef struct Point {
    uint64_t most_live;
    uint64_t last_live;
    uint64_t rss; /* 0 if nothing happened in this step */
} Point;

/* Times are nanoseconds, and all but the first count from it. */
typedef struct Heading {
    char magic[16];
    uint32_t version;
    uint32_t pid;
    uint32_t has_exited;
    uint32_t is_full;
    uint64_t used; /* bytes of the file */
    uint64_t start_time;
    uint64_t latest_time;
    uint64_t step;
    uint64_t live;
    uint64_t peak;
    uint64_t peak_time;
    uint64_t peak_number; /* how many there have been */
    char command[1024];
    Point points[TIMELINE_POINTS];
    uint64_t private_peak; /* of the private heaps, roughly */
    uint64_t live_at_snapshot;
    int64_t true_change; /* of all live bytes; mm-profile --pid fills it in */
} Heading;

typedef enum EntryKind { ENTRY_MODULE = 4, ENTRY_SITE = 5 } EntryKind;

typedef struct Entry {
    uint32_t kind;
    uint32_t size;
} Entry;

/* Makes a new file for this process, and lets go of its parent's. False if it cannot. */
bool recording_file_open(void);

/* The same with no file. The beacon points to it. */
bool recording_file_open_in_memory(void);

void recording_file_close(void);

/* NULL without a file. It may move whenever an entry is added. */
Heading *recording_file_heading(void);

/* Empty if it is in memory. */
const char *recording_file_name(void);

/* Appends an entry with this content. Returns the content's offset, or 0 if there is no room. */
uint32_t recording_file_add(EntryKind kind, const void *head, size_t head_size, const void *tail,
                            size_t tail_size);
