/* Says what each frame of the address space holds. It is a radix tree of three levels, outside the
 * memory that the program can overwrite. Its nodes are never unmapped, so any pointer can be looked
 * up, with no lock.
 *
 * The leaves for the first heap, which has all the slabs, lie side by side: a flat table that grows
 * with the break, so that free needs no walk. */
#pragma once

#include "base/common.h"

#define FRAME_SIZE (16 * KIB)

/* The kinds of slab have their arena's number added. */
typedef enum FrameKind {
    FRAME_EMPTY,
    FRAME_LARGE,  /* a large block of the core starts here */
    FRAME_MAPPED, /* a block with a mapping of its own starts here, or did if its size is 0 */
    FRAME_SWEPT_SLAB = 64,
    FRAME_SLAB = 128,
} FrameKind;

/* One word, so that a reader with no lock never sees half of a change. */
typedef union Frame {
    uint64_t word;
    struct {
        uint8_t size_class;
        uint8_t kind;
    };
    struct {
        uint64_t : 16;
        uint64_t states : 48; /* their address, plus the record's version */
    } slab;
    struct {
        uint64_t : 16;
        uint64_t offset : 10; /* of the payload in the frame, in granules */
        uint64_t arena : 6;
        uint64_t granules : 32;
    } large;
    struct {
        uint64_t : 16;
        uint64_t offset : 10;
        uint64_t pages : 38;
    } mapped;
} Frame;

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the class is the word's low byte");

typedef struct MapEntry {
    Frame frame;
    uint32_t slab_start;  /* the low half of its address */
    uint8_t state;        /* of a large block */
    bool is_advised;      /* a mapped block has huge pages */
    bool has_had_foreign; /* see entry/foreign.h */
} MapEntry;

typedef struct FlatMap {
    size_t first_frame;
    size_t frames;
    MapEntry *entries;
} FlatMap;

extern FlatMap flat_map HIDDEN;

/* NULL outside the flat table. */
static ALWAYS_INLINE MapEntry *flat_entry(const void *address) {
    size_t frames = LOAD_ACQUIRE(flat_map.frames);
    size_t index = (uintptr_t)address / FRAME_SIZE - LOAD(flat_map.first_frame);
    if (UNLIKELY(index >= frames))
        return NULL;
    MapEntry *entry = flat_map.entries + index;
    ASSUME(entry);
    return entry;
}

#define MAP_FANOUT 2048
#define MAP_ROOTS 4096 /* for addresses of 48 bits */
#define LEAF_SPAN (MAP_FANOUT * FRAME_SIZE)
#define BRANCH_SPAN (MAP_FANOUT * LEAF_SPAN)

/* A root leads to a branch, and that to a leaf of entries. */
extern MapEntry **map_roots[MAP_ROOTS] HIDDEN;

static ALWAYS_INLINE MapEntry *tree_entry(const void *address) {
    size_t root = (uintptr_t)address / BRANCH_SPAN;
    MapEntry **branch = LIKELY(root < MAP_ROOTS) ? LOAD_ACQUIRE(map_roots[root]) : NULL;
    MapEntry *leaf =
        LIKELY(branch) ? LOAD_ACQUIRE(branch[(uintptr_t)address / LEAF_SPAN % MAP_FANOUT]) : NULL;
    return LIKELY(leaf) ? leaf + (uintptr_t)address / FRAME_SIZE % MAP_FANOUT : NULL;
}

/* NULL for an address that is nowhere near the heap. */
static ALWAYS_INLINE MapEntry *map_entry(const void *address) {
    return flat_entry(address) ?: tree_entry(address);
}

static ALWAYS_INLINE Frame entry_frame(const MapEntry *entry) {
    return (Frame){LOAD_ACQUIRE(entry->frame.word)};
}

static ALWAYS_INLINE bool entry_is(const MapEntry *entry, Frame frame) {
#if defined(__x86_64__) /* compilers do not fold an atomic load into the comparison */
    bool is_same;
    __asm__ volatile("cmp %2, %1" : "=@cce"(is_same) : "m"(entry->frame.word), "r"(frame.word));
    return is_same;
#else
    return LOAD(entry->frame.word) == frame.word;
#endif
}

static ALWAYS_INLINE Frame frame_at(const void *address) {
    const MapEntry *entry = map_entry(address);
    return LIKELY(entry) ? entry_frame(entry) : (Frame){0};
}

/* The map covers the address. */
static inline void frame_set(const void *address, Frame frame) {
    STORE_RELEASE(map_entry(address)->frame.word, frame.word);
}

/* Whether the frame describes a block of this kind that starts exactly at `p`. */
static ALWAYS_INLINE bool frame_starts(Frame frame, FrameKind kind, const void *p) {
    return frame.kind == kind && frame.large.offset * GRANULE == (uintptr_t)p % FRAME_SIZE;
}

/* Makes the map cover an address, and returns its entry. NULL when the kernel has no memory. */
MapEntry *map_cover(const void *address, bool is_in_first_heap);

/* For a caller that learns the address only when it cannot turn back. After a successful reserve,
 * which locks the map, the second of these unlocks it and cannot fail. */
bool map_reserve(void);
void map_cover_from_reserve(const void *address);

/* The start of the next frame of this kind, from the one that holds `address` on; or NULL. */
char *map_next(const void *address, FrameKind kind);

/* Releases the part of the map that describes nothing but these pages, which hold no block. */
void map_release(Span pages);

size_t map_resident_bytes(void);
