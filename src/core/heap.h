/* A heap is a few regions and a placement rule. The process's arenas, private heaps and fixed heaps
 * are all this one type; they differ in where their memory comes from (see growth.h).
 *
 * Invariants: two free blocks are never neighbours, and every free block but a region's last is in
 * that region's index. Unless it says otherwise, a function needs the heap's lock. */
#pragma once

#include "base/annotate.h"
#include "base/fault.h"
#include "base/list.h"
#include "base/lock.h"
#include "core/region.h"

enum {
    HEAP_BEST_FIT = 1,
    HEAP_ZERO_FILL = 2,
    HEAP_FIXED = 4,      /* lives in a caller's buffer */
    HEAP_USES_BREAK = 8, /* grows on the break while it can */
    HEAP_RELAXED = 16,   /* serves the fast mode: an aligned request may pass over some holes */
};

#define PRIVATE_HEAP_ID 0xffff

typedef struct HeapCounts {
    PageCounts pages;
    size_t used; /* the sizes of the used blocks, with their headers */
} HeapCounts;

typedef struct mm_heap {
    uintptr_t self; /* tells a heap from a destroyed one, and from other memory */
    unsigned flags;
    unsigned id; /* stamped on its blocks */
    HeapCounts counts;
    HeapCounts published; /* as last added to the process's totals */
    size_t most_used;     /* the highest that has been published */
    char *aligned_rover;
    Span given_back; /* the memory most recently unmapped, to recognise a double free there */
    Link registered;
    unsigned region_count;
    Lock lock;
    Region regions[]; /* in address order */
} Heap;

typedef struct Request {
    size_t size;
    size_t alignment; /* a power of two, at least GRANULE */
    size_t skew;      /* the payload starts this far past a multiple of the alignment */
    bool zeroed;
} Request;

static inline Request plain_request(size_t size) {
    return (Request){.size = size, .alignment = GRANULE};
}

/* A block that has just been placed. */
typedef struct Placed {
    Block *block; /* NULL when there is no memory */
    Span clean;   /* for a zeroed request: a part of the payload that is zero already */
} Placed;

static inline bool heap_lock(Heap *heap) {
    annotate_mute();
    return lock_acquire(&heap->lock);
}

static inline void heap_unlock(Heap *heap, bool held) {
    lock_release(&heap->lock, held);
    annotate_unmute();
}

static inline Region *heap_region_of(Heap *heap, const void *address) {
    for (unsigned i = 0; i < heap->region_count; i++)
        if (span_contains(heap->regions[i].blocks, address))
            return &heap->regions[i];
    return NULL;
}

Placed heap_allocate(Heap *heap, const Request *request, Role role);

/* Zeroes what is not clean of a placed block. Needs no lock. */
void heap_zero(const Placed *placed);

/* The block is a used one of this heap. Fails, and changes nothing, if the links are damaged. */
Fault heap_free(Heap *heap, Block *block);

/* Makes a live block serve `size` bytes where it is, if it can. */
bool heap_resize(Heap *heap, Block *block, size_t size);
