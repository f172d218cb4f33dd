/* Whether the process has locked its memory with mlockall, which no call of the kernel's tells. */
#pragma once

#include "base/common.h"

/* Finds out from a page that is clean and the caller's, while the answer can still matter. */
void locked_probe(char *clean_page, size_t dirty_bytes);

/* Whether it has, and is within an ordinary user's limit on that, which counts unused pages too. */
bool locked_memory_is_scarce(void);
