/* What is known about any address, kept away from the memory that the program can overwrite.
 *
 * The address space is cut into windows of 64 MiB, and a window into frames of 16 KiB. Each window
 * that the process heap reaches has one record, which is never unmapped: a stale or wild pointer
 * can always be looked up. A record is mostly zeros, and only the touched part is resident. */
#pragma once

#include "base/bitmap.h"

#define WINDOW_SHIFT 26
#define WINDOW_SIZE ((size_t)1 << WINDOW_SHIFT)
#define WINDOW_BUCKETS 4096
#define FRAME_SIZE (16 * KIB)
#define FRAME_GRANULES (FRAME_SIZE / GRANULE)
#define FRAME_WORDS (FRAME_GRANULES / WORD_BITS)
#define WINDOW_FRAMES (WINDOW_SIZE / FRAME_SIZE)
#define WINDOW_WORDS (WINDOW_FRAMES * FRAME_WORDS)

/* Room for what the layers above record about a frame. */
typedef struct FrameRecord {
    uint64_t words[8];
} FrameRecord;

/* The bitmaps have one bit for each granule. */
typedef struct Window {
    uint64_t live[WINDOW_WORDS];   /* a block that has been handed out starts here */
    uint64_t remote[WINDOW_WORDS]; /* ... and a thread other than its slab's owner has freed it */
    uint64_t starts[WINDOW_WORDS]; /* only for mixed slabs: a slot starts here */
    uint64_t ends[WINDOW_WORDS];   /* only for mixed slabs: a block ends here */
    FrameRecord records[WINDOW_FRAMES];
    void *tags[WINDOW_FRAMES]; /* apart from the records, so that free reads one dense array */
    uintptr_t base;
    struct Window *next; /* in the same bucket */
} Window;

extern Window *window_buckets[WINDOW_BUCKETS] __attribute__((visibility("hidden")));

/* The first window of the address's bucket: nearly always the right one, if any. */
static inline Window *window_guess(const void *address) {
    return LOAD_ACQUIRE(window_buckets[((uintptr_t)address >> WINDOW_SHIFT) % WINDOW_BUCKETS]);
}

/* Whether the address is in this window and on a granule, and which. One comparison tests both: the
 * rotation turns a misalignment into a huge number. */
static inline bool window_admits(const Window *window, const void *address, size_t *granule) {
    uintptr_t offset = (uintptr_t)address - window->base;
    *granule = offset >> 4 | offset << 60;
    return *granule < WINDOW_SIZE / GRANULE;
}

/* NULL for a misaligned address, and for one that is nowhere near the heap. */
static inline Window *window_find(const void *address) {
    size_t granule;
    Window *window = window_guess(address);
    while (window && UNLIKELY(!window_admits(window, address, &granule)))
        window = LOAD_ACQUIRE(window->next);
    return window;
}

static inline size_t frame_index(const void *address) {
    return (uintptr_t)address % WINDOW_SIZE / FRAME_SIZE;
}

static inline size_t granule_index(const void *address) {
    return (uintptr_t)address % WINDOW_SIZE / GRANULE;
}

static inline size_t word_index(const void *address) {
    return granule_index(address) / WORD_BITS;
}

static inline uint64_t granule_bit(const void *address) {
    return bit_of((uintptr_t)address / GRANULE);
}

static inline bool window_is_live(const Window *window, const void *address) {
    return bitmap_test(window->live, granule_index(address));
}

/* A word of `live` has one writer at a time: its slab's owner, or whoever holds its heap's lock. */
static inline void window_set_live(Window *window, const void *address, bool live) {
    uint64_t *word = &window->live[word_index(address)];
    STORE(*word, live ? LOAD(*word) | granule_bit(address) : LOAD(*word) & ~granule_bit(address));
}

/* Finds or makes the window. NULL when the kernel has no memory for it. */
Window *window_ensure(const void *address);

/* Releases what describes these pages, none of which holds a block. */
void address_map_release(Span pages);

size_t address_map_resident_bytes(void);
void address_map_hold_for_fork(void);
