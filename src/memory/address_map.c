#include "memory/address_map.h"

#include "base/lock.h"
#include "memory/kernel.h"

/* A branch needs only half of that. */
#define NODE_SIZE (MAP_FANOUT * sizeof(MapEntry))

/* The first heap's memory beyond such a gap is taken for another region. */
#define LONGEST_FLAT_STEP GIB

FlatMap flat_map;
MapEntry **map_roots[MAP_ROOTS];

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
static MapEntry *first_branch[MAP_FANOUT]; /* all that a small process needs */

enum { BRANCH, LEAF };
static void *reserve[] = {[BRANCH] = (void *)first_branch, [LEAF] = NULL};

/* A signal handler may call exit in the middle of a change, and then need a mapped block. */
static THREAD_LOCAL unsigned nesting;

static void lock_map(void) {
    if (nesting++ == 0)
        lock_acquire(&lock);
}

static void unlock_map(void) {
    if (nesting == 1)
        lock_release(&lock);
    COMPILER_FENCE();
    nesting--;
}

/* All of these need the lock. */

static bool replenish(size_t level) {
    if (!reserve[level])
        STORE_RELEASE(reserve[level], kernel_map_sparse(round_up(NODE_SIZE, page_size)));
    return reserve[level] != NULL;
}

static void *take_node(size_t level) {
    return replenish(level) ? __atomic_exchange_n(&reserve[level], NULL, __ATOMIC_ACQ_REL) : NULL;
}

/* Where the pointer to this address's leaf goes; NULL if there is no memory for its branch. */
static MapEntry **link_for(uintptr_t address) {
    size_t root = address / BRANCH_SPAN;
    if (root < MAP_ROOTS && !map_roots[root])
        STORE_RELEASE(map_roots[root], (MapEntry **)take_node(BRANCH));
    return root < MAP_ROOTS && map_roots[root] ? &map_roots[root][address / LEAF_SPAN % MAP_FANOUT]
                                               : NULL;
}

static void add_leaf(const void *address) {
    MapEntry **link = link_for((uintptr_t)address);
    if (link && !*link)
        STORE_RELEASE(*link, (MapEntry *)take_node(LEAF));
}

static bool add_flat_leaf(uintptr_t address) {
    MapEntry **link = link_for(address);
    if (!link || *link)
        return false;
    if (flat_map.frames == 0) {
        flat_map.entries = kernel_map_near(kernel_suggest_room(), round_up(NODE_SIZE, page_size));
        STORE(flat_map.first_frame, address / FRAME_SIZE);
    }
    MapEntry *leaf = flat_map.entries ? flat_map.entries + flat_map.frames : NULL;
    bool is_unmapped = flat_map.frames > 0 && is_aligned(leaf, page_size);
    if (!leaf || (is_unmapped && !kernel_map_at((char *)leaf, round_up(NODE_SIZE, page_size))))
        return false;
    STORE_RELEASE(*link, leaf);
    STORE_RELEASE(flat_map.frames, flat_map.frames + MAP_FANOUT);
    return true;
}

static void extend_flat_map(uintptr_t address) {
    uintptr_t end = flat_map.frames > 0 ? (flat_map.first_frame + flat_map.frames) * FRAME_SIZE
                                        : round_down(address, LEAF_SPAN);
    while (address - end < LONGEST_FLAT_STEP && add_flat_leaf(end))
        end += LEAF_SPAN;
}

MapEntry *map_cover(const void *address, bool is_in_first_heap) {
    MapEntry *entry = tree_entry(address);
    if (LIKELY(entry))
        return entry;
    lock_map();
    if (is_in_first_heap)
        extend_flat_map((uintptr_t)address);
    add_leaf(address);
    unlock_map();
    return tree_entry(address);
}

bool map_reserve(void) {
    lock_map();
    bool is_reserved = replenish(BRANCH) && replenish(LEAF);
    if (!is_reserved)
        unlock_map();
    return is_reserved;
}

void map_cover_from_reserve(const void *address) {
    add_leaf(address);
    unlock_map();
}

/* The first entry from `*address` on, to which that moves. NULL at the end. */
static const MapEntry *next_entry(uintptr_t *address) {
    while (*address / BRANCH_SPAN < MAP_ROOTS) {
        const MapEntry *entry = tree_entry((void *)*address);
        if (entry)
            return entry;
        bool has_branch = LOAD(map_roots[*address / BRANCH_SPAN]) != NULL;
        *address = round_up(*address + 1, has_branch ? LEAF_SPAN : BRANCH_SPAN);
    }
    return NULL;
}

char *map_next(const void *address, FrameKind kind) {
    uintptr_t at = round_down((uintptr_t)address, FRAME_SIZE);
    for (const MapEntry *entry; (entry = next_entry(&at)); at += FRAME_SIZE)
        if (entry_frame(entry).kind == kind)
            return (char *)at;
    return NULL;
}

void map_release(Span pages) {
    for (char *at = pages.start, *end; at < pages.end; at = end) {
        end = (char *)min_size(round_up((uintptr_t)at + 1, LEAF_SPAN), (uintptr_t)pages.end);
        at = align_up(at, FRAME_SIZE);
        const MapEntry *first = at < end ? tree_entry(at) : NULL;
        if (!first)
            continue;
        Span own = {align_up(first, page_size),
                    align_down(first + (size_t)(end - at) / FRAME_SIZE, page_size)};
        if (own.start < own.end)
            kernel_release(own);
    }
}

size_t map_resident_bytes(void) {
    size_t bytes = 0;
    uintptr_t at = 0;
    for (const MapEntry *leaf; (leaf = next_entry(&at)); at += LEAF_SPAN)
        bytes += kernel_resident_bytes((Span){(char *)leaf, (char *)(leaf + MAP_FANOUT)});
    return bytes;
}
