/* What libmm does for libmm-check.so: see checks/link.h. */
#pragma once

#include "base/common.h"

void check_hooks_start(void);

void check_hooks_after_fork_in_child(void);

/* Whether the program has libmm.a in it, and this copy, the preloaded one, serves nothing. */
bool check_hooks_are_anothers(void);
