/* Transparent huge pages. One is some twenty times cheaper to fault in than the pages that it
 * replaces, but it is resident as a whole. So libmm asks for one only where memory is dense, and
 * only before the first touch. */
#pragma once

#include "memory/page_map.h"

/* The unused end of the newest huge page is waste, so a heap that is smaller gets none. */
#define SMALLEST_HEAP_FOR_HUGE_PAGES (2 * MIB - 256 * KIB)

/* Off by option, when little may be retained, and where pages are not 4 KiB: a huge page is then
 * 32 MiB or more. */
bool huge_pages_enabled(void);

/* The huge pages that a block from malloc gets, which may be none. A program writes such memory
 * before it reads it, and one that uses little of a block uses an end. */
Span huge_pages_inside(Span block);

/* The map has just grown from `old_end`. */
void huge_pages_note_growth(const PageMap *map, char *old_end);

/* A clean one is about to be touched. Returns whether it has been advised. */
bool huge_pages_choose(const PageMap *map, HugePage *huge, Span dense);

/* Some of its pages are about to be released or unmapped, and others are not. */
void huge_pages_break_up(const PageMap *map, HugePage *huge);

/* It has been unmapped, at least in part. */
void huge_pages_forget(const PageMap *map, HugePage *huge);
