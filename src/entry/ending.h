/* The checks and reports at the end of the process. */
#pragma once

#include "checks/scan.h"

#include "base/common.h"

/* At start-up, and again in each child of fork. */
void ending_prepare(void);

/* The last checks and the reports; only the first call makes them. */
void ending_finish(Occasion occasion);
bool ending_is_under_way(void);
