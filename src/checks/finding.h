/* One finding, as text for the log or as a note for mm-check. */
#pragma once

#include "checks/registry.h"

typedef struct Finding {
    const char *kind;
    size_t number;     /* of an error, from 1 */
    const char *verb;  /* of an access */
    const char *event; /* the title of `where` */
    const Origin *where;
    bool is_at_instruction; /* the top frame of `where` has faulted */
    Known block;
    const void *address;
    int signal;
} Finding;

/* The format is that of its headline. Hold no lock. */
void finding_publish(const Finding *finding, const char *format, ...) PRINTF_LIKE(2);
