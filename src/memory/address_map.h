/* What is known about any address, kept away from the memory that the program can overwrite.
 *
 * The address space is cut into *stretches* of 2 MiB, the size of a huge page. Each stretch that
 * the process heap reaches has a Site, and one that holds slabs has a Window too. Neither is ever
 * unmapped, so a stale or wild pointer can always be looked up, with no lock. */
#pragma once

#include "base/bitmap.h"

#define STRETCH_SIZE (2 * MIB)
#define FRAME_SIZE (16 * KIB)
#define FRAME_GRANULES (FRAME_SIZE / GRANULE)
#define FRAME_WORDS (FRAME_GRANULES / WORD_BITS)
#define STRETCH_FRAMES (STRETCH_SIZE / FRAME_SIZE)
#define STRETCH_WORDS (STRETCH_FRAMES * FRAME_WORDS)
#define STRETCH_CHUNKS 8

/* Only for a stretch with slabs that were cut anew. */
typedef struct Recuts {
    uint64_t slot_starts[STRETCH_WORDS];
    uint64_t survivor_starts[STRETCH_WORDS];
    uint64_t survivor_ends[STRETCH_WORDS];
} Recuts;

/* The layers above give meaning to all this. It is mostly zeros, and only the touched part is
 * resident. The bitmaps have one bit for each granule. */
typedef struct Window {
    uint64_t live[STRETCH_WORDS]; /* a slot that has been handed out starts here */
    void *tags[STRETCH_FRAMES];   /* apart from the records, so that free reads one dense array */
    Recuts *recuts;
    uint8_t slab_frames[STRETCH_FRAMES]; /* 1 + the frame where this one's slab starts, or 0 */
    _Alignas(16) uint64_t chunks[STRETCH_CHUNKS][10];
    uint64_t slabs[STRETCH_FRAMES][11];
    _Alignas(4 * KIB) uint64_t remote[STRETCH_WORDS]; /* freed, but not on the fast path */
} Window;

typedef struct Site {
    uintptr_t key;
    struct Site *next_in_bucket;
    struct Site *older;
    Window *window;
    Recuts *recuts;   /* the window forgets them when it is released */
    void *heap;       /* the latest to place a block here: a hint */
    char *huge_start; /* the latest huge block to start here */
    size_t huge_size; /* 0 once that is freed */
} Site;

/* The first window of each bucket, where the fast path finds it with no chain of loads. */
typedef struct Shortcut {
    uintptr_t key;
    Window *window;
} Shortcut;

#define SHORTCUTS 8192
extern Shortcut shortcuts[SHORTCUTS] HIDDEN;

/* The same for all the granules of a stretch, never 0, and different for a misaligned address. */
static inline uintptr_t stretch_key(const void *address) {
    return (uintptr_t)address | (STRETCH_SIZE - GRANULE);
}

static inline Shortcut *shortcut_for(const void *address) {
    return &shortcuts[(uintptr_t)address / STRETCH_SIZE % SHORTCUTS];
}

/* These give NULL for a misaligned address, and for one that is nowhere near the heap. */
Site *site_find(const void *address);

static inline Window *window_find(const void *address) {
    const Shortcut *shortcut = shortcut_for(address);
    uintptr_t key = LOAD_ACQUIRE(shortcut->key);
    if (LIKELY(key == stretch_key(address)))
        return shortcut->window;
    const Site *site = key ? site_find(address) : NULL;
    return site ? LOAD_ACQUIRE(site->window) : NULL;
}

static inline size_t frame_index(const void *address) {
    return (uintptr_t)address % STRETCH_SIZE / FRAME_SIZE;
}

static inline size_t granule_index(const void *address) {
    return (uintptr_t)address % STRETCH_SIZE / GRANULE;
}

static inline size_t word_index(const void *address) {
    return granule_index(address) / WORD_BITS;
}

static inline uint64_t granule_bit(const void *address) {
    return bit_of((uintptr_t)address / GRANULE);
}

/* These find or make it. NULL when the kernel has no memory. */
Site *site_ensure(const void *address);
Window *window_ensure(const void *address);
Recuts *recuts_ensure(const void *address);

/* Sets sites aside for a caller that cannot turn back if site_ensure fails. */
bool site_reserve(void);

/* The start of the list of all sites. */
Site *site_newest(void);

/* Releases the windows of the whole stretches among these pages, none of which holds a block. */
void address_map_release(Span pages);

size_t address_map_resident_bytes(void);
