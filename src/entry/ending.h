/* The checks and reports at the end of the process. */
#pragma once

#include "base/common.h"

/* At start-up, and again in each child of fork. */
void ending_prepare(void);
