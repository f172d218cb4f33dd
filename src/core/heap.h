/* A heap is a few regions and a placement rule. The process's arenas, private heaps and fixed heaps
 * are all made of this one type; they differ in where their memory comes from (see growth.h).
 *
 * Invariants: two free blocks are never neighbours, and every free block but a region's last is in
 * that region's index. Unless it says otherwise, a function needs the heap's lock.
 *
 * A child of fork that finds a heap locked cannot trust its lists. It *freezes* the regions: their
 * blocks stay valid and can be freed, but their memory is not reused. New regions work as ever. */
#pragma once

#include "base/fault.h"
#include "base/lock.h"
#include "core/ages.h"
#include "core/annotate.h"
#include "core/region.h"
#include "memory/ledger.h"
#include "options/options.h"

enum {
    HEAP_BEST_FIT = 1,
    HEAP_ZERO_FILL = 2,
    HEAP_PARKS = 4,        /* see parking.h */
    HEAP_FIXED = 8,        /* lives in a caller's buffer */
    HEAP_USES_BREAK = 16,  /* grows on the break while it can */
    HEAP_FOR_LARGE = 32,   /* has few blocks for its size */
    HEAP_FOR_RECORDS = 64, /* releases pages, but never unmaps them */
    HEAP_CHECKED = 128,    /* has no regions: the checker holds its blocks */
};

/* An arena's heap has its number as an id, and its records have that plus the first of these. */
#define FIRST_RECORDS_ID 128
#define FIRST_PRIVATE_ID 256
#define MOST_REGIONS 64

typedef struct HeapCounts {
    PageCounts pages;
    size_t used;       /* the sizes of the used blocks, with their headers */
    size_t live_bytes; /* the part of that which the program holds as it is, not as slots */
    size_t live_blocks;
    size_t holes;
    size_t index_bytes; /* at most so much of the added indexes is resident */
} HeapCounts;

#define LARGEST_PARKED KIB
#define PARKED_SIZES (LARGEST_PARKED / GRANULE)

typedef struct Parking {
    Block *lists[PARKED_SIZES];
    size_t bytes;
    size_t room;      /* for bytes, before a free has to think again */
    char *sweep_from; /* NULL unless a sweep is under way */
    size_t takes;
} Parking;

typedef struct Heap {
    uintptr_t handle_mark; /* see registry.h */
    unsigned flags;
    unsigned id;     /* stamped on its blocks */
    Region *regions; /* in address order */
    Region *frozen;
    Parking *parking; /* NULL without HEAP_PARKS */
    HeapCounts counts;
    Span given_back; /* the memory most recently unmapped, to recognise a double free there */
    Lock lock;
    unsigned freezes;
    Region *records; /* of the regions */
    /* A fixed heap has its region's record in the place of these. */
    Account account;
    struct Annex *annex;
    char *home; /* where its first mapping goes */
    struct Heap *older;
    struct Heap *next_spare;
    Ages ages;
    uint32_t reserving_era; /* see reserving.h */
    bool has_waiters;
    Event pages_settled;
    uint8_t generation;
} Heap;

static inline bool is_arena_heap(const Heap *heap) {
    return LOAD_ACQUIRE(heap->id) < FIRST_RECORDS_ID;
}

#define EACH_REGION(region, heap)                                                                  \
    for (Region * (region) = (heap)->regions; (region); (region) = (region)->next)

typedef struct Request {
    size_t size;
    size_t alignment; /* a power of two, at least GRANULE */
    bool zeroed;
    bool is_aligned;    /* the program has named the alignment */
    bool is_dense;      /* it will be touched all over */
    bool must_be_dirty; /* it fails rather than touch a clean page */
    bool must_not_grow; /* or rather than ask the kernel for memory */
    bool needs_block;   /* no slot could be had for it */
} Request;

static inline Request plain_request(size_t size) {
    return (Request){.size = size, .alignment = GRANULE};
}

/* A block that has just been placed. */
typedef struct Allocation {
    Block *block; /* NULL when there is no memory */
    Region *region;
    CleanPages clean; /* of the payload, for a zeroed request */
    Span in_the_way;  /* of its huge pages: see page_map_claim */
} Allocation;

void heap_freeze(Heap *heap);

static inline void heap_lock(Heap *heap) {
    annotate_mute();
    if (UNLIKELY(lock_acquire(&heap->lock)))
        heap_freeze(heap);
}

/* Also tells the ledger what has changed. */
void heap_unlock(Heap *heap);

static inline Region *region_holding(Region *list, const void *address) {
    while (list && !span_contains(list->blocks, address))
        list = list->next;
    return list;
}

/* NULL also for an address in a frozen region. */
static inline Region *heap_region_of(const Heap *heap, const void *address) {
    return region_holding(heap->regions, address);
}

/* The pages of a block with ROLE_CHUNK stay as they were: its user claims and vacates them. This
 * and heap_resize give up the lock for a while if the pages that they want are reserved. */
Allocation heap_allocate(Heap *heap, const Request *request, Role role);

/* What is left to do for a placed block, with no lock: zeroing it, with as few touches as can be,
 * and making way for its huge pages. */
void heap_finish(const Allocation *allocation, const Request *request);

/* The block is a used one of this heap. Fails, and changes nothing, if the links are damaged. */
Fault heap_free(Heap *heap, Block *block);

/* Makes a used block serve `size` bytes where it is, if it can. */
bool heap_resize(Heap *heap, Block *block, size_t size);

/* The part of a block's payload that deserves huge pages, which may be none. */
Span heap_dense_part(const Heap *heap, Span payload, const Request *request);
