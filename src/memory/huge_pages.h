/* When a transparent huge page is worth it. One is some twenty times cheaper to fault in than the
 * pages that it replaces, but it is resident as a whole. */
#pragma once

#include "base/common.h"

#define HUGE_PAGE_SIZE (2 * MIB)

/* Off by option, when nothing may be retained, and where pages are not 4 KiB: a huge page is then
 * 32 MiB or more. */
bool huge_pages_enabled(void);

/* Whether to back `stretch`, an aligned 2 MiB, by a huge page, now that `block` is being placed on
 * it in a heap that starts at `heap_start` and has `heap_bytes` in use or retained. */
bool huge_page_is_wanted(Span stretch, Span block, const char *heap_start, size_t heap_bytes);
