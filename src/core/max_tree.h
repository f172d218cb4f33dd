/* An array of values under a 16-way tree of maxima. It finds the first value that is at least some
 * number, with one vector comparison of one cache line for each level. Values are below 2^31. */
#pragma once

#include "base/common.h"

#define MAX_TREE_NONE SIZE_MAX
#define MAX_TREE_LEVELS 7

typedef struct MaxTree {
    uint32_t *level[MAX_TREE_LEVELS]; /* level 0 is the array; the top one is a single node */
    uint32_t top;
    uint32_t count;
} MaxTree;

size_t max_tree_storage_size(size_t count);

/* `storage` is zeroed and 16-byte aligned. The values that the tree had, if any, are kept. */
void max_tree_move(MaxTree *tree, void *storage, size_t count);

static inline uint32_t max_tree_get(const MaxTree *tree, size_t index) {
    return tree->level[0][index];
}

/* Zeroes the first so many values. The others are 0 already. */
void max_tree_clear(MaxTree *tree, size_t count);

void max_tree_set(MaxTree *tree, size_t index, uint32_t value);

/* The lowest index from `from` on whose value is at least `least`, which is not 0. */
size_t max_tree_find(const MaxTree *tree, size_t from, uint32_t least);

bool max_tree_is_consistent(const MaxTree *tree);
