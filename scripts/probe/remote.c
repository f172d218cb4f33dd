#include "scripts/probe/remote.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "page_heap/mapped.h"
#include "process/retention.h"

/* libmm's inline functions read these. */
Beacon beacon;
Options options;
Ledger ledger;
SizeClass size_classes[CLASS_COUNT];
Tally tally;
MappedTotals mapped_totals;
size_t system_call_counts[SYSTEM_CALLS];
size_t trim_threshold;
size_t page_size;
unsigned page_shift;

static int memory;

bool remote_try(void *copy, const void *address, size_t size) {
    ssize_t got = pread(memory, copy, size, (off_t)address);
    if (got == 0 && size > 0)
        exit(HAS_ENDED);
    return got == (ssize_t)size;
}

void remote_read(void *copy, const void *address, size_t size) {
    if (!remote_try(copy, address, size))
        exit(UNREADABLE);
}

void *remote_pointer(const void *address) {
    void *pointer;
    remote_read((void *)&pointer, address, sizeof pointer);
    return pointer;
}

void remote_write(const void *address, const void *bytes, size_t size) {
    ssize_t written = pwrite(memory, bytes, size, (off_t)address);
    if (written != (ssize_t)size)
        exit(written == 0 ? HAS_ENDED : UNREADABLE);
}

const char *remote_text(const char *address) {
    static char text[PATH_MAX];
    ssize_t got = pread(memory, text, sizeof text - 1, (off_t)address);
    text[got > 0 ? got : 0] = '\0';
    return text;
}

bool remote_step(void *copy, const void *address, size_t size, size_t steps) {
    if (steps == LONGEST_LIST)
        exit(UNREADABLE);
    if (address)
        remote_read(copy, address, size);
    return address != NULL;
}

void remote_open(int descriptor, const void *beacon_address) {
    memory = descriptor;
    page_size = (size_t)getpagesize();
    page_shift = floor_log2(page_size);
    FETCH(beacon, beacon_address);
    if (beacon.version != BEACON_VERSION || beacon.layout != BEACON_LAYOUT)
        exit(OTHER_LAYOUT);
    FETCH(options, beacon.bearings.options);
    FETCH(ledger, beacon.bearings.ledger);
    FETCH(size_classes, beacon.bearings.size_classes);
    FETCH(tally, beacon.bearings.tally);
    FETCH(mapped_totals, beacon.bearings.mapped_totals);
    FETCH(system_call_counts, beacon.bearings.system_call_counts);
    FETCH(trim_threshold, beacon.bearings.trim_threshold);
}

void put_text(const char *name, const char *text) {
    printf("%s%c%s%c", name, '\0', text, '\0');
}

void put_number(const char *name, size_t number) {
    printf("%s%c%zu%c", name, '\0', number, '\0');
}
