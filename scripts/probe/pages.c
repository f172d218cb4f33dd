#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "page_heap/heaps.h"
#include "page_heap/mapped.h"
#include "scripts/probe/commands.h"
#include "scripts/probe/remote.h"

#define PRESENT ((uint64_t)1 << 63)
#define EXCLUSIVE ((uint64_t)1 << 56)
#define MOST_PAGES (HUGE_PAGE_SIZE / SMALLEST_PAGE)
#define MOST_CUTS 64 /* of one slab */

typedef enum Part { LIVE, HOLES, TRIMMABLE, LAZY_PAGES, PARTS } Part;

/* In resident bytes. A page that another process has too is also counted as shared. */
typedef struct Sums {
    size_t all[PARTS];
    size_t shared[PARTS];
} Sums;

/* Of one heap. Its blocks are not walked: the counts say how full their pages are. */
typedef struct Walk {
    Sums sums;
    size_t under_blocks; /* resident or not */
    size_t in_bins;
    Span binned; /* the last such block */
    bool has_frames;
} Walk;

static int page_map;

static void add(Sums *sums, Part part, size_t bytes, uint64_t entry) {
    sums->all[part] += entry & PRESENT ? bytes : 0;
    sums->shared[part] += (entry & (PRESENT | EXCLUSIVE)) == PRESENT ? bytes : 0;
}

static void read_entries(uint64_t *entries, const char *start, size_t count) {
    off_t place = (off_t)(((uintptr_t)start >> page_shift) * sizeof *entries);
    if (page_map < 0)
        for (size_t i = 0; i < count; i++)
            entries[i] = PRESENT | EXCLUSIVE;
    else if (pread(page_map, entries, count * sizeof *entries, place) !=
             (ssize_t)(count * sizeof *entries))
        exit(UNREADABLE);
}

/* NULL where the address map has none. Valid until the next call. */
static const MapEntry *leaf_for(uintptr_t address) {
    static MapEntry entries[MAP_FANOUT];
    static uintptr_t number = UINTPTR_MAX;
    static const void *leaf;
    if (address / LEAF_SPAN != number && address / BRANCH_SPAN < MAP_ROOTS) {
        number = address / LEAF_SPAN;
        void *const *branch =
            remote_pointer((void *const *)beacon.bearings.map_roots + address / BRANCH_SPAN);
        leaf = branch ? remote_pointer(branch + number % MAP_FANOUT) : NULL;
        if (leaf)
            FETCH(entries, leaf);
    }
    return leaf && address / LEAF_SPAN == number ? entries : NULL;
}

static MapEntry entry_of(const char *address) {
    const MapEntry *leaf = leaf_for((uintptr_t)address);
    return leaf ? leaf[(uintptr_t)address / FRAME_SIZE % MAP_FANOUT] : (MapEntry){0};
}

typedef struct SlabPages {
    const Slab *record;
    Span span;
    uint32_t live[MOST_FRAMES * FRAME_SIZE / SMALLEST_PAGE];
} SlabPages;

static void count_live_slots(SlabPages *pages, const Slab *slab, const uint8_t *states) {
    size_t size = slab_slot_size(slab);
    for (size_t i = 0; i < slab->slots && (i + 1) * size <= span_size(pages->span); i++) {
        for (size_t at = i * size, end = at + size; states[i] == STATE_LIVE && at < end;) {
            size_t part = min_size(end, round_down(at, page_size) + page_size) - at;
            pages->live[at >> page_shift] += (uint32_t)part;
            at += part;
        }
    }
}

/* A slab that has gone meanwhile counts as empty. */
static size_t live_in_slab_page(const Slab *record, const char *page) {
    static SlabPages pages;
    static uint8_t states[MOST_FRAMES * FRAME_SIZE / GRANULE];
    Slab slab = {.next = (Slab *)record};
    for (size_t cuts = 0;
         (cuts == 0 ? record != pages.record : slab.next != record) && cuts < MOST_CUTS; cuts++) {
        const Slab *at = slab.next;
        bool is_sound = remote_try(&slab, at, sizeof slab) && slab.size_class < SLOT_CLASSES &&
                        slab.slots <= sizeof states &&
                        slab_bytes(&slab) <= MOST_FRAMES * FRAME_SIZE &&
                        remote_try(states, at->states, slab.slots);
        if (cuts == 0)
            pages = (SlabPages){record, is_sound ? slab.run.span : (Span){NULL, NULL}, {0}};
        if (!is_sound)
            break;
        count_live_slots(&pages, &slab, states);
    }
    return span_contains(pages.span, page)
               ? min_size(pages.live[(size_t)(page - pages.span.start) >> page_shift], page_size)
               : 0;
}

static void add_used_page(Walk *walk, Sums *sums, char *page, uint64_t entry) {
    MapEntry described = walk->has_frames ? entry_of(page) : (MapEntry){0};
    Frame frame = described.frame;
    if (frame_is_slab(frame)) {
        size_t live = live_in_slab_page(frame_slab(frame), page);
        add(sums, LIVE, live, entry);
        add(sums, live > 0 ? HOLES : TRIMMABLE, page_size - live, entry);
        return;
    }
    if (frame.kind == FRAME_LARGE && described.state != STATE_LIVE &&
        page >= walk->binned.end - page_size) {
        char *start = align_down(page, FRAME_SIZE) + frame.large.offset * GRANULE;
        walk->binned = (Span){start, start + frame.large.granules * GRANULE};
    }
    bool is_binned = page >= walk->binned.start && page + page_size <= walk->binned.end;
    *(is_binned ? &walk->in_bins : &walk->under_blocks) += page_size;
    add(is_binned ? sums : &walk->sums, is_binned ? TRIMMABLE : LIVE, page_size, entry);
}

static void add_region(Walk *walk, Sums *sums, const Region *region) {
    const PageMap *map = &region->pages;
    for (size_t i = 0; i < map->count && map->base + i * HUGE_PAGE_SIZE < map->mapped.end; i++) {
        HugePage huge;
        uint64_t entries[MOST_PAGES];
        char *page = map->base + i * HUGE_PAGE_SIZE;
        FETCH(huge, map->huge_pages + i);
        read_entries(entries, page, pages_per_huge_page());
        for (size_t j = 0; j < pages_per_huge_page(); j++, page += page_size) {
            /* A clean page that has only been read is the kernel's page of zeros. */
            bool is_free =
                bitmap_test(huge.pages[PAGE_IDLE], j) || (page_map >= 0 && entries[j] & EXCLUSIVE);
            if (!span_contains(map->mapped, page))
                continue;
            if (bitmap_test(huge.pages[PAGE_USED], j))
                add_used_page(walk, sums, page, entries[j]);
            else if (bitmap_test(huge.pages[PAGE_LAZY], j))
                add(sums, LAZY_PAGES, page_size, entries[j]);
            else if (is_free)
                add(sums, TRIMMABLE, page_size, entries[j]);
        }
    }
}

/* A page that is only partly live has a header on it, so it is among the resident ones. */
static void add_heap(Sums *sums, const Heap *heap) {
    Walk walk = {.has_frames = is_arena_heap(heap)};
    Region region;
    EACH_REMOTE (region, at, heap->regions, next)
        add_region(&walk, sums, &region);
    size_t resident = walk.sums.all[LIVE];
    size_t shared = walk.sums.shared[LIVE];
    if (resident == 0 || heap->flags & HEAP_FOR_RECORDS)
        return;
    size_t live = excess(heap->counts.live_bytes, walk.in_bins);
    size_t holes = min_size(excess(walk.under_blocks, live), resident);
    size_t shared_holes = (size_t)((double)holes / (double)resident * (double)shared);
    sums->all[LIVE] += resident - holes;
    sums->all[HOLES] += holes;
    sums->shared[LIVE] += shared - shared_holes;
    sums->shared[HOLES] += shared_holes;
}

static void add_mapped_block(Sums *sums, const char *start, size_t size) {
    uint64_t entries[MOST_PAGES];
    for (size_t done = 0, pages = size >> page_shift; done < pages; done += MOST_PAGES) {
        size_t count = min_size(pages - done, MOST_PAGES);
        read_entries(entries, start + (done << page_shift), count);
        for (size_t i = 0; i < count; i++)
            add(sums, LIVE, page_size, entries[i]);
    }
}

/* Only the address map knows where they are. */
static void add_mapped_blocks(Sums *sums) {
    static void *roots[MAP_ROOTS];
    static void *branch[MAP_FANOUT];
    FETCH(roots, beacon.bearings.map_roots);
    for (size_t root = 0; root < MAP_ROOTS; root++) {
        for (size_t i = 0; i < MAP_FANOUT && roots[root]; i++) {
            if (i == 0)
                FETCH(branch, roots[root]);
            uintptr_t first = root * BRANCH_SPAN + i * LEAF_SPAN;
            const MapEntry *leaf = branch[i] ? leaf_for(first) : NULL;
            for (size_t j = 0; leaf && j < MAP_FANOUT; j++) {
                Frame frame = leaf[j].frame;
                if (frame.kind == FRAME_MAPPED)
                    add_mapped_block(
                        sums, (char *)first + j * FRAME_SIZE + frame.mapped.offset * GRANULE,
                        min_size(frame.mapped.pages * SMALLEST_PAGE, mapped_totals.bytes));
            }
        }
    }
}

static size_t total_of(const Sums *sums) {
    return sums->all[LIVE] + sums->all[HOLES] + sums->all[TRIMMABLE] + sums->all[LAZY_PAGES];
}

void put_pages(int descriptor) {
    static const char *const names[PARTS][2] = {{"live", "shared_live"},
                                                {"holes", "shared_holes"},
                                                {"trimmable", "shared_trimmable"},
                                                {"lazy", "shared_lazy"}};
    page_map = descriptor;
    Sums sums = {0};
    size_t outside_arenas = 0;
    Heap heap;
    EACH_REMOTE (heap, at, remote_pointer(beacon.bearings.newest_heap), older) {
        size_t before = total_of(&sums);
        add_heap(&sums, &heap);
        outside_arenas += is_arena_heap(&heap) ? 0 : total_of(&sums) - before;
    }
    if (mapped_totals.blocks > 0)
        add_mapped_blocks(&sums);
    put_number("resident_bytes", total_of(&sums) - outside_arenas);
    for (Part part = 0; part < PARTS; part++) {
        put_number(names[part][0], sums.all[part]);
        put_number(names[part][1], sums.shared[part]);
    }
}
