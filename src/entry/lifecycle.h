/* Start-up and fork. */
#pragma once

#include "base/common.h"

/* Which way a call goes when it misses the fast path. */
typedef enum Route {
    ROUTE_UNSTARTED,
    ROUTE_PLAIN,
    ROUTE_OBSERVED,
} Route;

extern Route route HIDDEN;

void lifecycle_start(void);

/* From the options; again if they change. */
void lifecycle_choose_route(void);

/* malloc is called before any constructor. That is before any thread, so this needs no lock. */
static inline Route started_route(void) {
    if (UNLIKELY(LOAD(route) == ROUTE_UNSTARTED))
        lifecycle_start();
    return LOAD(route);
}
