#include "arenas/chunks.h"

#include "arenas/ahead.h"
#include "memory/huge_pages.h"

#define SMALL_CHUNK (STRETCH_SIZE / STRETCH_CHUNKS)

/* A pool goes over to whole stretches from this size on, at the moment when that leaves no gap; and
 * at the second size in any case. */
#define GROWN_AT_BOUNDARY (MIB + SMALL_CHUNK)
#define GROWN (4 * MIB)

/* Each arena can have most of a huge page to spare, so all but the first few have to be larger. */
#define EARLY_HUGE_ARENAS 3
#define LATE_HUGE_POOL (8 * MIB)

typedef unsigned __int128 Frames; /* one bit for each frame of a chunk */

typedef struct Chunk {
    Frames free;
    Frames touched; /* have been taken or populated since the chunk was made */
    Link listed;
    char *start; /* NULL if this record is not in use */
    Arena *arena;
    uint8_t frames;
    uint8_t room; /* its longest run of free frames, up to MOST_FRAMES */
    bool is_dense;
    bool is_cold; /* its memory was not resident when it was made */
} Chunk;

_Static_assert(sizeof(Chunk) <= sizeof((Window *)0)->chunks[0], "a chunk must fit the address map");

static Frames run_of(size_t first, size_t count) {
    return count > 0 && first < STRETCH_FRAMES ? ~(Frames)0 >> (STRETCH_FRAMES - count) << first
                                               : 0;
}

/* The number of set bits in a row, from the lowest one up. */
static size_t ones_from_bottom(Frames bits) {
    uint64_t low = ~(uint64_t)bits;
    uint64_t high = ~(uint64_t)(bits >> WORD_BITS);
    return low ? lowest_bit(low) : high ? WORD_BITS + lowest_bit(high) : STRETCH_FRAMES;
}

static size_t count_frames(Frames bits) {
    return count_bits((uint64_t)bits) + count_bits((uint64_t)(bits >> WORD_BITS));
}

static Span span_of(const Chunk *chunk, size_t first, size_t count) {
    size_t end = min_size((first + count) * FRAME_SIZE, chunk->frames * FRAME_SIZE - HEADER_SIZE);
    return (Span){chunk->start + first * FRAME_SIZE, chunk->start + end};
}

static Chunk *record_at(Window *window, const void *address) {
    return (Chunk *)window->chunks[(uintptr_t)address % STRETCH_SIZE / SMALL_CHUNK];
}

/* It starts in the same eighth of the stretch as the address, or else at the stretch's start. */
static Chunk *chunk_holding(const void *address) {
    Window *window = window_find(address);
    Chunk *chunk = record_at(window, address);
    return LOAD(chunk->start) ? chunk : (Chunk *)window->chunks[0];
}

static ChunkPool *pool_of(const Chunk *chunk) {
    return &chunk->arena->pools[chunk->is_dense];
}

static void set_free(Chunk *chunk, Frames free) {
    uint8_t room = 0;
    for (Frames runs = free; runs && room < MOST_FRAMES; runs &= runs >> 1)
        room++;
    List *lists = pool_of(chunk)->with_room;
    if (chunk->room > 0)
        list_remove(&lists[chunk->room - 1], &chunk->listed);
    if (room > 0)
        list_prepend(&lists[room - 1], &chunk->listed);
    chunk->free = free;
    chunk->room = room;
}

static void lock_pools(Arena *arena) {
    heap_lock(arena->heaps[0]);
    if (UNLIKELY(arena->freezes != arena->heaps[0]->freezes)) {
        arena->pools[false] = arena->pools[true] = (ChunkPool){0};
        arena->freezes = arena->heaps[0]->freezes;
    }
}

/* Locks the chunk's heap. NULL, with that locked all the same, if its region is frozen. */
static PageMap *lock_pages(const Chunk *chunk) {
    lock_pools(chunk->arena);
    Region *region = heap_region_of(chunk->arena->heaps[0], chunk->start);
    return region ? &region->pages : NULL;
}

static Chunk *add_chunk(Arena *arena, bool is_dense, size_t size) {
    Heap *heap = arena->heaps[0];
    bool is_huge =
        is_dense && size == STRETCH_SIZE &&
        (arena_number(arena) < EARLY_HUGE_ARENAS || arena->pools[true].bytes >= LATE_HUGE_POOL);
    size_t dirty_before = heap->counts.pages.dirty;
    Request request = {.size = size - HEADER_SIZE,
                       .alignment = size,
                       .density = is_huge ? DENSITY_FULL : DENSITY_UNKNOWN};
    Block *block = heap_allocate(heap, &request, ROLE_CHUNK).block;
    Window *window = block ? window_ensure(block_payload(block)) : NULL;
    if (!window) {
        if (block)
            heap_free(heap, block);
        return NULL;
    }
    if (is_huge && heap->counts.pages.dirty > dirty_before + size / 2 && huge_pages_enabled())
        kernel_populate((Span){(char *)window, (char *)window->remote});
    char *start = block_payload(block);
    if (size == SMALL_CHUNK && heap->counts.pages.dirty > dirty_before)
        ahead_test_for_locking(start);
    Chunk *chunk = record_at(window, start);
    chunk->arena = arena;
    chunk->frames = (uint8_t)(size / FRAME_SIZE);
    chunk->touched = 0;
    chunk->is_dense = is_dense;
    chunk->is_cold = heap->counts.pages.dirty > dirty_before + size / 2;
    STORE(chunk->start, block_payload(block));
    set_free(chunk, run_of(0, chunk->frames));
    ChunkPool *pool = pool_of(chunk);
    pool->bytes += size;
    pool->is_grown |= pool->bytes >= GROWN || (is_dense && pool->bytes >= GROWN_AT_BOUNDARY &&
                                               is_aligned(chunk->start + size, STRETCH_SIZE));
    return chunk;
}

static Chunk *chunk_with_room(Arena *arena, size_t count, bool is_dense, bool may_grow) {
    ChunkPool *pool = &arena->pools[is_dense];
    for (size_t room = count; room <= MOST_FRAMES; room++)
        if (pool->with_room[room - 1].first)
            return CONTAINER_OF(pool->with_room[room - 1].first, Chunk, listed);
    Chunk *chunk = may_grow && pool->is_grown && ahead_allows_chunk(LARGEST_BLOCK)
                       ? add_chunk(arena, is_dense, STRETCH_SIZE)
                       : NULL;
    return chunk || !may_grow ? chunk : add_chunk(arena, is_dense, SMALL_CHUNK);
}

/* The frames from `first` were just taken, and are not resident. Those that follow are next. */
static void populate(Chunk *chunk, PageMap *pages, size_t first, size_t count) {
    size_t ample = ahead_populated_frames(pool_of(chunk)->bytes, count);
    if (ample == 0)
        return;
    size_t next = first + count;
    size_t ahead = next < STRETCH_FRAMES ? ones_from_bottom(chunk->free >> next) : 0;
    ahead = min_size(ahead, excess(ample, count));
    Span span = span_of(chunk, first, count + ahead);
    if (ahead > 0) {
        page_map_claim(pages, span_of(chunk, next, ahead), (Span){0});
        page_map_vacate(pages, span, span_of(chunk, next, ahead));
        chunk->touched |= run_of(next, ahead);
    }
    kernel_populate((Span){align_down(span.start, page_size), align_up(span.end, page_size)});
}

Span frames_take(Arena *arena, size_t count, bool is_dense, bool may_grow) {
    Span span = {NULL, NULL};
    if (!arena_heap(arena, 0))
        return span;
    lock_pools(arena);
    heap_note_use(arena->heaps[0]);
    Chunk *chunk = chunk_with_room(arena, count, is_dense, may_grow);
    if (chunk) {
        Frames starts = chunk->free;
        for (size_t i = 1; i < count; i++)
            starts &= starts >> 1;
        size_t first = ones_from_bottom(~starts);
        Frames taken = run_of(first, count);
        span = span_of(chunk, first, count);
        set_free(chunk, chunk->free & ~taken);
        PageMap *pages = &heap_region_of(arena->heaps[0], span.start)->pages;
        bool is_absent = page_map_claim(pages, span, (Span){0});
        if (is_dense && (is_absent || (chunk->is_cold && (taken & ~chunk->touched))))
            populate(chunk, pages, first, count);
        chunk->touched |= taken;
    }
    heap_unlock(arena->heaps[0]);
    return span;
}

static void remove_chunk(Chunk *chunk, const PageMap *pages) {
    Heap *heap = chunk->arena->heaps[0];
    Span span = {chunk->start, chunk->start + chunk->frames * FRAME_SIZE};
    ChunkPool *pool = pool_of(chunk);
    pool->bytes -= span_size(span);
    pool->is_grown &= pool->bytes >= GROWN_AT_BOUNDARY;
    set_free(chunk, 0);
    STORE(chunk->start, NULL);
    /* The ledger knows a window only as a share of its idle pages. */
    if (page_map_dirty_bytes(pages, span) < count_frames(chunk->touched) * FRAME_SIZE / 2)
        address_map_release(span);
    Block *block = block_of(span.start);
    if (!block_is_sealed(block) || heap_free(heap, block) != FAULT_NONE)
        fault_defer(FAULT_DAMAGED, span.start);
}

void frames_give(Span frames) {
    Chunk *chunk = chunk_holding(frames.start);
    Heap *heap = chunk->arena->heaps[0];
    PageMap *pages = lock_pages(chunk);
    if (pages) {
        size_t first = (size_t)(frames.start - chunk->start) / FRAME_SIZE;
        size_t count = round_up(span_size(frames), FRAME_SIZE) / FRAME_SIZE;
        set_free(chunk, chunk->free | run_of(first, count));
        /* A page may be larger than a frame. */
        size_t from = first;
        while (!is_aligned(chunk->start + from * FRAME_SIZE, page_size) &&
               chunk->free >> (from - 1) & 1)
            from--;
        page_map_vacate(pages, frames, span_of(chunk, from, ones_from_bottom(chunk->free >> from)));
        if (chunk->free == run_of(0, chunk->frames))
            remove_chunk(chunk, pages);
    }
    heap_unlock(heap);
}

void frames_vacate(Span frames, uint32_t mask) {
    const Chunk *chunk = chunk_holding(frames.start);
    PageMap *pages = lock_pages(chunk);
    for (; pages && mask; mask &= mask - 1) {
        char *page = align_down(frames.start, page_size) + lowest_bit(mask) * page_size;
        page_map_vacate(pages, (Span){page, page + page_size}, frames);
    }
    heap_unlock(chunk->arena->heaps[0]);
}

void frames_claim(Span frames) {
    const Chunk *chunk = chunk_holding(frames.start);
    PageMap *pages = lock_pages(chunk);
    if (pages)
        page_map_claim(pages, frames, (Span){0});
    heap_unlock(chunk->arena->heaps[0]);
}

/* One free frame stays, for the header that will end the chunk. */
static void shorten(Heap *heap, Chunk *chunk) {
    size_t frames = chunk->frames;
    while (frames > 2 && (chunk->free >> (frames - 2) & 3) == 3)
        frames--;
    if (frames == chunk->frames)
        return;
    char *end = chunk->start + frames * FRAME_SIZE;
    page_map_claim(&heap_region_of(heap, end)->pages, (Span){end - HEADER_SIZE, end}, (Span){0});
    if (!heap_resize(heap, block_of(chunk->start), frames * FRAME_SIZE - HEADER_SIZE,
                     DENSITY_UNKNOWN))
        return;
    pool_of(chunk)->bytes -= (chunk->frames - frames) * FRAME_SIZE;
    chunk->frames = (uint8_t)frames;
    set_free(chunk, chunk->free & run_of(0, frames));
}

void chunks_shorten(void) {
    for (Arena *arena = arena_main(); arena < arena_main() + MOST_ARENAS; arena++) {
        if (!LOAD_ACQUIRE(arena->heaps[0]))
            continue;
        lock_pools(arena);
        for (size_t dense = 0; dense < COUNT_OF(arena->pools); dense++) {
            Link *link = arena->pools[dense].with_room[MOST_FRAMES - 1].first;
            for (Link *next; link; link = next) {
                next = link->next;
                shorten(arena->heaps[0], CONTAINER_OF(link, Chunk, listed));
            }
        }
        heap_unlock(arena->heaps[0]);
    }
}
