/* The reports that are text, and go to the log. */
#pragma once

#include "checks/scan.h"

/* Returns whether any block is lost. Hold no lock of the allocator's. */
bool reports_print(bool statistics, bool leaks, Occasion occasion);
