/* The memory of the process that is being probed. Nothing in it is trusted: it changes meanwhile,
 * and may be anything. */
#pragma once

#include "observers/beacon.h"

/* The probe's exit statuses, which scripts/mmtools/probe.py knows. */
enum { BAD_ARGUMENT = 2, HAS_ENDED = 3, UNREADABLE = 4, OTHER_LAYOUT = 5 };

/* No list is so long unless it has a loop. */
#define LONGEST_LIST ((size_t)1 << 20)

/* Also copies its beacon, its options and its totals into the probe's variables of those names. */
void remote_open(int memory, const void *beacon_address);

bool remote_try(void *copy, const void *address, size_t size);

/* These end the probe if they cannot. */
void remote_read(void *copy, const void *address, size_t size);
void *remote_pointer(const void *address);
void remote_write(const void *address, const void *bytes, size_t size);

#define FETCH(copy, address) remote_read(&(copy), address, sizeof(copy))

/* Valid until the next call. */
const char *remote_text(const char *address);

/* Goes through a list, with a copy of each record in `copy` and its address in `at`. */
#define EACH_REMOTE(copy, at, first, link)                                                         \
    for (size_t steps_##at = 0, (at) = (uintptr_t)(first);                                         \
         remote_step(&(copy), (const void *)(at), sizeof(copy), steps_##at++);                     \
         (at) = (uintptr_t)(copy).link)

bool remote_step(void *copy, const void *address, size_t size, size_t steps);

/* One name and its value for the tool, each ended by a zero byte. */
void put_text(const char *name, const char *text);
void put_number(const char *name, size_t number);
