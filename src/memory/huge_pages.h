/* Transparent huge pages. One is some twenty times cheaper to fault in than the pages that it
 * replaces, but it is resident as a whole. So libmm asks for one only where memory is dense, only
 * before the first touch, and only for as long as that memory's block lives. */
#pragma once

#include "memory/page_map.h"

/* The unused end of the newest huge page is waste, so a heap that is smaller gets none. */
#define SMALLEST_HEAP_FOR_HUGE_PAGES (4 * MIB)

/* The policy sets this. */
extern bool huge_pages_are_wanted HIDDEN;

/* Where pages are not 4 KiB, a huge page is 32 MiB or more. */
static inline bool huge_pages_enabled(void) {
    return LOAD(huge_pages_are_wanted) && page_size == 4 * KIB;
}

/* The huge pages that a block from malloc gets, which may be none. A program writes such memory
 * before it reads it, and one that uses little of a block uses an end. */
Span huge_pages_inside(Span block);

/* The map has just grown from `old_end`. */
void huge_pages_note_growth(const PageMap *map, char *old_end);

/* Asks for one that is about to be touched, and returns whether that was done. */
bool huge_pages_advise(const PageMap *map, HugePage *huge);

/* Otherwise a touch, or khugepaged, would make all of it resident. With the second, the caller
 * tells the kernel of what is returned, once it holds no lock. */
void huge_pages_withdraw(const PageMap *map, HugePage *huge);
Span huge_pages_withdraw_later(const PageMap *map, HugePage *huge);

/* It has been unmapped, at least in part. */
void huge_pages_forget(const PageMap *map, HugePage *huge);

/* The same for a part of a block that has a mapping of its own. */
bool huge_pages_advise_in_mapping(Span part);
void huge_pages_forget_mapping(void);
