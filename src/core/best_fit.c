#include "core/best_fit.h"

/* A link is 1 + the block's offset in granules, and 0 is none. */
enum { LEFT, RIGHT };

static uint32_t link_to(const Region *region, const Block *block) {
    return (uint32_t)(block - (Block *)region->blocks.start) + 1;
}

/* NULL also for a link that an overflow has sent outside the region. */
static Block *follow(const Region *region, uint32_t link) {
    Block *block = (Block *)region->blocks.start + link - 1;
    return span_contains(region->blocks, block) ? block : NULL;
}

/* A hash stands in for the random priority that keeps a treap's depth logarithmic. It is applied
 * twice because blocks often lie at even steps, which one multiplication leaves in order. */
static uint32_t priority(uint32_t link) {
    uint64_t once = hash_word(link);
    return hash_word(once * once + link);
}

static int side_for(const Block *block, const Block *node) {
    return best_fit_precedes(block_size(block), block, node) ? LEFT : RIGHT;
}

/* Two blocks never start in neighbouring granules. */
static uint32_t *subtree_room(const FitIndex *index, uint32_t link) {
    return &index->subtrees[link / 2];
}

static uint32_t most_room(const Region *region, const FitIndex *index, uint32_t link) {
    return follow(region, link) ? *subtree_room(index, link) : 0;
}

/* Works the index out anew on the way to a block that has come or gone, which is where the treap
 * has changed; or, for NULL, everywhere. */
static void refresh(const Region *region, const FitIndex *index, uint32_t link,
                    const Block *block) {
    const Block *node = follow(region, link);
    if (!node)
        return;
    size_t most = aligned_room(node, index->alignment);
    for (int side = LEFT; side <= RIGHT; side++) {
        if (!block || node == block || side == side_for(block, node))
            refresh(region, index, node->children[side], block);
        most = max_size(most, most_room(region, index, node->children[side]));
    }
    *subtree_room(index, link) = (uint32_t)most;
}

static void refresh_indexes(const Region *region, const Block *block) {
    for (const FitIndex *index = region->indexes; index; index = index->next)
        refresh(region, index, region->best_fit_root, block);
}

const FitIndex *best_fit_add_index(Region *region, size_t alignment) {
    void *storage;
    size_t size = (region->capacity / SMALLEST_BLOCK + 1) * sizeof(uint32_t);
    FitIndex *index = region_add_index(region, alignment, size, &storage);
    if (index) {
        index->subtrees = storage;
        refresh(region, index, region->best_fit_root, NULL);
    }
    return index;
}

Block *best_fit_find_aligned(const Region *region, const FitIndex *index, size_t size) {
    Block *node = follow(region, region->best_fit_root);
    while (node) {
        bool is_left = most_room(region, index, node->children[LEFT]) >= size / GRANULE;
        if (!is_left && aligned_room(node, index->alignment) >= size / GRANULE)
            break;
        node = follow(region, node->children[is_left ? LEFT : RIGHT]);
    }
    return node;
}

void best_fit_insert(Region *region, Block *block) {
    uint32_t link = link_to(region, block);
    uint32_t *slot = &region->best_fit_root;
    Block *node;
    while ((node = follow(region, *slot)) && priority(*slot) > priority(link))
        slot = &node->children[side_for(block, node)];

    /* The subtree that was here is split into the block's two children. */
    uint32_t rest = *slot;
    *slot = link;
    uint32_t *open[2] = {&block->children[LEFT], &block->children[RIGHT]};
    while ((node = follow(region, rest))) {
        int towards = side_for(block, node);
        *open[!towards] = rest;
        open[!towards] = &node->children[towards];
        rest = node->children[towards];
    }
    *open[LEFT] = *open[RIGHT] = 0;
    refresh_indexes(region, block);
}

void best_fit_remove(Region *region, const Block *block) {
    uint32_t *slot = &region->best_fit_root;
    Block *node;
    while ((node = follow(region, *slot)) && node != block)
        slot = &node->children[side_for(block, node)];

    /* Its two children are zipped into one subtree. */
    uint32_t rest[2] = {block->children[LEFT], block->children[RIGHT]};
    while (follow(region, rest[LEFT]) && follow(region, rest[RIGHT])) {
        int higher = priority(rest[LEFT]) > priority(rest[RIGHT]) ? LEFT : RIGHT;
        *slot = rest[higher];
        slot = &follow(region, rest[higher])->children[!higher];
        rest[higher] = *slot;
    }
    *slot = follow(region, rest[LEFT]) ? rest[LEFT] : rest[RIGHT];
    refresh_indexes(region, block);
}

Block *best_fit_find(const Region *region, size_t size, const Block *after) {
    size_t least = after ? block_size(after) : size;
    Block *best = NULL;
    for (Block *node = follow(region, region->best_fit_root); node;) {
        bool qualifies = best_fit_precedes(least, after, node);
        if (qualifies)
            best = node;
        node = follow(region, node->children[qualifies ? LEFT : RIGHT]);
    }
    return best;
}

/* Searches for the block as any other operation would, but trusts no link. */
static bool holds(const Region *region, const Block *block, size_t most_steps) {
    const Block *node = follow(region, region->best_fit_root);
    while (node && node != block && most_steps-- > 0)
        node = follow(region, node->children[side_for(block, node)]);
    return node == block;
}

bool best_fit_is_consistent(const Region *region) {
    size_t blocks = 0;
    size_t links = region->best_fit_root != 0;
    size_t most_steps = span_size(region->blocks) / SMALLEST_BLOCK;
    for (Block *block = (Block *)region->blocks.start; block != region->last;
         block = region_next(region, block)) {
        if (!block_is_free(block))
            continue;
        if (!holds(region, block, most_steps))
            return false;
        blocks++;
        links += (block->children[LEFT] != 0) + (block->children[RIGHT] != 0);
    }
    return blocks == links;
}
