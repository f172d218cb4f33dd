/* Transparent huge pages. One is some twenty times cheaper to fault in than the pages that it
 * replaces, but it is resident as a whole. So libmm asks for one only where the layers above know
 * that memory is dense, and only before the first touch. */
#pragma once

#include "memory/page_map.h"

/* The unused end of the newest huge page is waste, so a heap that is smaller gets none. */
#define SMALLEST_HEAP_FOR_HUGE_PAGES (2 * MIB - 256 * KIB)

/* Off by option, when little may be retained, and where pages are not 4 KiB: a huge page is then
 * 32 MiB or more. */
bool huge_pages_enabled(void);

/* The map has just grown from `old_end`. */
void huge_pages_note_growth(const PageMap *map, char *old_end);

/* A clean stretch is about to be touched. Returns whether it has been advised as a huge page. */
bool huge_pages_choose(PageMap *map, size_t stretch, Span dense);

/* This page is about to be released or unmapped, and others of its stretch are not. */
void huge_pages_break_up(PageMap *map, size_t page);
