#include "page_heap/chunks.h"

#include "base/list.h"
#include "core/reserving.h"
#include "memory/huge_pages.h"
#include "memory/locked.h"
#include "page_heap/records.h"

/* A pool has chunks of this size while it is too small for huge pages. */
#define SMALL_CHUNK (256 * KIB)
#define MOST_CHUNK_FRAMES (HUGE_PAGE_SIZE / FRAME_SIZE)

/* The chunks of each list that a search for resident frames looks at. */
#define MOST_TRIES 16

/* Threads that all run out of frames fault in a huge page each, up to one part in so many of the
 * heap. The rest wait for those. */
#define UNDER_WAY_SHARE 32

typedef unsigned __int128 Frames; /* one bit for each frame of a chunk */

typedef struct Pool {
    List by_longest_run[MOST_FRAMES];
    size_t bytes;
} Pool;

struct Chunk {
    Frames free;
    Frames clean; /* free ones that have been found not to be resident */
    Frames dense; /* of those that are taken */
    Link listed;
    char *start;
    Pool *pool;
    uint8_t frames;
    uint8_t longest_run; /* of free frames, up to MOST_FRAMES */
    uint8_t first_fresh; /* from here on, a huge page's frames have never been used */
};

enum { ORDINARY, HUGE_PAGES };
static Pool pools[2];
static size_t dense_bytes;
static size_t inherited_dense_bytes; /* a forked worker gets huge pages by its own size */
static unsigned freezes_seen;

static Frames run_of(size_t first, size_t count) {
    return count > 0 ? ~(Frames)0 >> (MOST_CHUNK_FRAMES - count) << first : 0;
}

/* The number of set bits in a row, from the lowest one up. */
static size_t ones_from_bottom(Frames bits) {
    uint64_t low = ~(uint64_t)bits;
    uint64_t high = ~(uint64_t)(bits >> WORD_BITS);
    return low ? lowest_bit(low) : high ? WORD_BITS + lowest_bit(high) : MOST_CHUNK_FRAMES;
}

static Span span_of(const Chunk *chunk, size_t first, size_t count) {
    size_t end = min_size((first + count) * FRAME_SIZE, chunk->frames * FRAME_SIZE - HEADER_SIZE);
    return (Span){chunk->start + first * FRAME_SIZE, chunk->start + end};
}

static void set_free(Chunk *chunk, Frames free) {
    uint8_t longest = 0;
    for (Frames runs = free; runs && longest < MOST_FRAMES; runs &= runs >> 1)
        longest++;
    List *lists = chunk->pool->by_longest_run;
    if (chunk->longest_run > 0)
        list_remove(&lists[chunk->longest_run - 1], &chunk->listed);
    if (longest > 0)
        list_prepend(&lists[longest - 1], &chunk->listed);
    chunk->free = free;
    chunk->clean &= free;
    chunk->longest_run = longest;
}

/* The chunks of a heap that has been frozen are forgotten. */
static Heap *lock_pools(void) {
    Heap *heap = heap_of_arena(0);
    if (heap)
        heap_lock(heap);
    if (heap && UNLIKELY(freezes_seen != heap->freezes)) {
        pools[ORDINARY] = pools[HUGE_PAGES] = (Pool){0};
        dense_bytes = 0;
        freezes_seen = heap->freezes;
    }
    return heap;
}

/* NULL if its region is frozen. */
static PageMap *pages_of(const Heap *heap, const Chunk *chunk) {
    Region *region = heap_region_of(heap, chunk->start);
    return region ? &region->pages : NULL;
}

static Chunk *add_chunk(Heap *heap, Pool *pool, size_t size) {
    bool is_huge_page = pool == &pools[HUGE_PAGES] && size == HUGE_PAGE_SIZE;
    size_t dirty_before = dirty_bytes(&heap->counts.pages);
    Request request = {.size = size - HEADER_SIZE,
                       .alignment = is_huge_page ? size : max_size(FRAME_SIZE, page_size),
                       .is_dense = is_huge_page};
    if (is_huge_page && huge_pages_enabled() && !heap_fault_in(heap, &request))
        return NULL;
    Block *block = heap_allocate(heap, &request, ROLE_CHUNK).block;
    bool is_covered =
        block && map_cover(block_payload(block), true) && map_cover(block_end(block), true);
    Chunk *chunk = is_covered ? record_allocate(0, sizeof *chunk) : NULL;
    if (!chunk) {
        if (block)
            heap_free(heap, block);
        return NULL;
    }
    Span first_byte = {block_payload(block), block_payload(block) + 1};
    if (size == SMALL_CHUNK && !page_map_is_dirty(&heap_region_of(heap, block)->pages, first_byte))
        locked_probe(first_byte.start, dirty_before);
    bool is_new_huge_page =
        is_huge_page && dirty_bytes(&heap->counts.pages) > dirty_before + size / 2;
    *chunk = (Chunk){.start = block_payload(block),
                     .pool = pool,
                     .frames = (uint8_t)(size / FRAME_SIZE),
                     .first_fresh = is_new_huge_page ? 0 : MOST_CHUNK_FRAMES};
    set_free(chunk, run_of(0, chunk->frames));
    pool->bytes += size;
    return chunk;
}

/* Where the next run would come from. */
typedef struct Candidate {
    Chunk *chunk;
    size_t first;
} Candidate;

/* MOST_CHUNK_FRAMES if there is none. */
static size_t first_run(Frames among, size_t frames) {
    for (size_t i = 1; i < frames; i++)
        among &= among >> 1;
    return ones_from_bottom(~among);
}

/* It passes over pages that are being released, rather than wait for them. */
static Candidate find_run(const Heap *heap, const Pool *pool, size_t frames) {
    for (size_t run = frames; run <= MOST_FRAMES; run++) {
        LIST_EACH (link, &pool->by_longest_run[run - 1]) {
            Chunk *chunk = CONTAINER_OF(link, Chunk, listed);
            size_t first = first_run(chunk->free, frames);
            ASSUME(first < MOST_CHUNK_FRAMES); /* its list says that it has such a run */
            if (!page_map_is_reserved(pages_of(heap, chunk), span_of(chunk, first, frames)))
                return (Candidate){chunk, first};
        }
    }
    return (Candidate){0};
}

/* The fresh part of a huge page is for dense slots: others would have more such pages made. */
static size_t first_resident_run(const Heap *heap, Chunk *chunk, size_t frames, bool is_dense) {
    Frames usable = is_dense ? chunk->free : chunk->free & run_of(0, chunk->first_fresh);
    for (size_t first; (first = first_run(usable & ~chunk->clean, frames)) < MOST_CHUNK_FRAMES;) {
        const PageMap *pages = pages_of(heap, chunk);
        Span span = span_of(chunk, first, frames);
        if (page_map_is_reserved(pages, span))
            break;
        if (page_map_is_dirty(pages, span))
            return first;
        for (size_t i = first; i < first + frames; i++)
            chunk->clean |= page_map_is_dirty(pages, span_of(chunk, i, 1)) ? 0 : run_of(i, 1);
    }
    return MOST_CHUNK_FRAMES;
}

static Candidate find_resident(const Heap *heap, size_t pool, size_t frames, bool is_dense) {
    for (size_t run = frames; run <= MOST_FRAMES; run++) {
        size_t tries = 0;
        LIST_EACH (link, &pools[pool].by_longest_run[run - 1]) {
            Chunk *chunk = CONTAINER_OF(link, Chunk, listed);
            size_t first = first_resident_run(heap, chunk, frames, is_dense);
            if (first < MOST_CHUNK_FRAMES)
                return (Candidate){chunk, first};
            if (++tries == MOST_TRIES)
                break;
        }
    }
    return (Candidate){0};
}

static bool has_enough_under_way(const Heap *heap) {
    const PageCounts *pages = &heap->counts.pages;
    return pages->bytes[PAGE_RESERVED] > dirty_bytes(pages) / UNDER_WAY_SHARE;
}

static Candidate find_or_grow(Heap *heap, size_t frames, bool is_dense) {
    inherited_dense_bytes = min_size(inherited_dense_bytes, dense_bytes);
    size_t own_dense_bytes = dense_bytes - inherited_dense_bytes;
    Pool *pool = &pools[is_dense && own_dense_bytes >= SMALLEST_HEAP_FOR_HUGE_PAGES];
    Candidate found = find_run(heap, pool, frames);
    while (!found.chunk && pool == &pools[HUGE_PAGES] && has_enough_under_way(heap) &&
           heap_await_pages(heap))
        found = find_run(heap, pool, frames);
    if (!found.chunk && !locked_memory_is_scarce() &&
        (pool == &pools[HUGE_PAGES] || pool->bytes >= HUGE_PAGE_SIZE))
        found.chunk = add_chunk(heap, pool, HUGE_PAGE_SIZE);
    if (!found.chunk)
        found = find_run(heap, &pools[ORDINARY], frames);
    if (!found.chunk)
        found.chunk = add_chunk(heap, &pools[ORDINARY], SMALL_CHUNK);
    return found;
}

/* Its huge page stays advised when it is used anew. */
static void claim(const Heap *heap, const Chunk *chunk, Span span) {
    page_map_claim(pages_of(heap, chunk), span,
                   chunk->pool == &pools[HUGE_PAGES] ? span : (Span){0});
}

static Run take(const Heap *heap, Candidate found, size_t frames, bool is_dense) {
    Chunk *chunk = found.chunk;
    if (!chunk)
        return (Run){0};
    Run run = {chunk, span_of(chunk, found.first, frames)};
    set_free(chunk, chunk->free & ~run_of(found.first, frames));
    chunk->dense |= is_dense ? run_of(found.first, frames) : 0;
    dense_bytes += is_dense ? frames * FRAME_SIZE : 0;
    claim(heap, chunk, run.span);
    chunk->first_fresh = (uint8_t)max_size(chunk->first_fresh, found.first + frames);
    return run;
}

Run run_take(size_t frames, bool is_dense) {
    Heap *heap = lock_pools();
    if (!heap)
        return (Run){0};
    Run run = take(heap, find_or_grow(heap, frames, is_dense), frames, is_dense);
    heap_unlock(heap);
    return run;
}

Run run_take_resident(size_t least, size_t most, bool is_dense) {
    Run run = {0};
    Heap *heap = lock_pools();
    if (!heap)
        return run;
    for (size_t frames = most; !run.chunk && frames >= least; frames--) {
        Candidate found = find_resident(heap, is_dense, frames, is_dense);
        found = found.chunk ? found : find_resident(heap, !is_dense, frames, is_dense);
        run = take(heap, found, frames, is_dense);
    }
    heap_unlock(heap);
    return run;
}

static void remove_chunk(Heap *heap, Chunk *chunk) {
    chunk->pool->bytes -= chunk->frames * FRAME_SIZE;
    set_free(chunk, 0);
    Block *block = block_of(chunk->start);
    if (!block_is_sealed(block) || heap_free(heap, block) != FAULT_NONE)
        fault_defer(FAULT_DAMAGED, chunk->start);
    record_free(chunk);
}

void run_give(Run run) {
    Chunk *chunk = run.chunk;
    Heap *heap = lock_pools();
    PageMap *pages = pages_of(heap, chunk);
    if (pages) {
        size_t first = (size_t)(run.span.start - chunk->start) / FRAME_SIZE;
        size_t frames = run_frames(run);
        set_free(chunk, chunk->free | run_of(first, frames));
        dense_bytes -= chunk->dense & chunk->free ? frames * FRAME_SIZE : 0;
        chunk->dense &= ~chunk->free;
        /* A page may be larger than a frame. */
        while (!is_aligned(chunk->start + first * FRAME_SIZE, page_size) &&
               chunk->free >> (first - 1) & 1)
            first--;
        page_map_vacate(pages, run.span,
                        span_of(chunk, first, ones_from_bottom(chunk->free >> first)));
        if (chunk->free == run_of(0, chunk->frames))
            remove_chunk(heap, chunk);
    }
    heap_unlock(heap);
}

void run_vacate(Run run, uint32_t mask) {
    Heap *heap = lock_pools();
    for (PageMap *pages = pages_of(heap, run.chunk); pages && mask; mask &= mask - 1) {
        char *page = align_down(run.span.start, page_size) + lowest_bit(mask) * page_size;
        page_map_vacate(pages, (Span){page, page + page_size}, run.span);
    }
    heap_unlock(heap);
}

void run_claim(Run run, Span part) {
    Heap *heap = lock_pools();
    PageMap *pages = pages_of(heap, run.chunk);
    while (pages && page_map_is_reserved(pages, part) && heap_await_pages(heap)) {
    }
    if (pages)
        claim(heap, run.chunk, part);
    heap_unlock(heap);
}

void chunks_after_fork_in_child(void) {
    inherited_dense_bytes = dense_bytes;
}

/* One free frame stays, for the header that will end the chunk. */
static void shorten(Heap *heap, Chunk *chunk) {
    size_t frames = chunk->frames;
    while (frames > 2 && (chunk->free >> (frames - 2) & 3) == 3)
        frames--;
    if (frames == chunk->frames)
        return;
    char *end = chunk->start + frames * FRAME_SIZE;
    if (page_map_is_reserved(pages_of(heap, chunk), (Span){end - HEADER_SIZE, end}))
        return;
    claim(heap, chunk, (Span){end - HEADER_SIZE, end});
    if (!heap_resize(heap, block_of(chunk->start), frames * FRAME_SIZE - HEADER_SIZE))
        return;
    chunk->pool->bytes -= (chunk->frames - frames) * FRAME_SIZE;
    chunk->frames = (uint8_t)frames;
    set_free(chunk, chunk->free & run_of(0, frames));
}

void chunks_shorten(void) {
    Heap *heap = lock_pools();
    if (!heap)
        return;
    for (Pool *pool = pools; pool < pools + COUNT_OF(pools); pool++) {
        for (Link *link = pool->by_longest_run[MOST_FRAMES - 1].first, *next; link; link = next) {
            next = link->next;
            shorten(heap, CONTAINER_OF(link, Chunk, listed));
        }
    }
    heap_unlock(heap);
}
