/* Starts and ends the checks. */
#pragma once

#include "base/common.h"

/* Before the first allocation. */
void checks_start(void);

void checks_after_fork_in_child(void);

/* Finds what has not been noticed yet, and returns whether that was anything. Then it sums up. */
bool checks_conclude(void);
