/* What libmm does for libmm-check.so: see checks/link.h. */
#pragma once

/* At start-up, and again in a child. */
void check_hooks_start(void);
