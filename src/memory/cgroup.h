/* The memory limit of the process's container. */
#pragma once

#include "base/common.h"

/* The lowest limit of its cgroup and those above, in version 1 or 2; SIZE_MAX if there is none.
 * `membership` is the text of /proc/self/cgroup, and `mount` is where the cgroups are. */
size_t cgroup_limit_in(const char *membership, const char *mount);

/* This process's. It opens files, which a sandbox may forbid after start-up. */
size_t cgroup_limit(void);
