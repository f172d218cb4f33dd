/* Starts and ends the checks. */
#pragma once

#include "base/common.h"

/* Before the first allocation. */
void checks_start(void);

/* Finds what has not been noticed yet, and returns whether that was anything. */
bool checks_conclude(void);
