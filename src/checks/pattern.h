/* What fills the red zones and the freed blocks. It depends on the address, so that a copy from one
 * such place to another changes it too. */
#pragma once

#include "base/common.h"

/* Before the first allocation. False when there is no memory. */
bool pattern_start(void);

void pattern_fill(Span span);

/* The first byte that differs from it, or NULL. */
const char *pattern_find_change(Span span);
