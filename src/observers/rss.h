/* The process's resident memory, as the kernel counts it. */
#pragma once

#include "base/common.h"

/* In bytes; 0 without /proc. */
typedef struct Rss {
    size_t all;
    size_t of_files;
} Rss;

Rss rss_read(void);
