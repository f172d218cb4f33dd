#include "core/max_tree.h"

#include <string.h>

#define WAYS ((size_t)16)

typedef int32_t Lanes __attribute__((vector_size(16)));

#if defined(__SSE2__)
#include <emmintrin.h>

/* One bit for each value of the node that is at least `least`. */
static unsigned reaching(const uint32_t *node, uint32_t least) {
    const Lanes *lanes = (const Lanes *)node;
    int32_t below = (int32_t)least - 1;
    __m128i low = _mm_packs_epi32((__m128i)(lanes[0] > below), (__m128i)(lanes[1] > below));
    __m128i high = _mm_packs_epi32((__m128i)(lanes[2] > below), (__m128i)(lanes[3] > below));
    return (unsigned)_mm_movemask_epi8(_mm_packs_epi16(low, high));
}
#else
/* The same in portable vectors, which become NEON on aarch64. */
static unsigned reaching(const uint32_t *node, uint32_t least) {
    const Lanes *lanes = (const Lanes *)node;
    Lanes bits = {0};
    for (int i = 0; i < 4; i++)
        bits |= (lanes[i] >= (int32_t)least) & ((Lanes){1, 2, 4, 8} << (4 * i));
    return (unsigned)(bits[0] | bits[1] | bits[2] | bits[3]);
}
#endif

static Lanes larger(Lanes a, Lanes b) {
    Lanes a_wins = a > b;
    return (a & a_wins) | (b & ~a_wins);
}

static uint32_t largest(const uint32_t *node) {
    const Lanes *lanes = (const Lanes *)node;
    Lanes best = larger(larger(lanes[0], lanes[1]), larger(lanes[2], lanes[3]));
    best = larger(best, (Lanes){best[2], best[3], best[0], best[1]});
    return (uint32_t)(best[0] > best[1] ? best[0] : best[1]);
}

static size_t nodes_for(size_t count) {
    return (count + WAYS - 1) / WAYS;
}

size_t max_tree_storage_size(size_t count) {
    size_t nodes = 0;
    do {
        count = nodes_for(count);
        nodes += count;
    } while (count > 1);
    return nodes * WAYS * sizeof(uint32_t);
}

void max_tree_move(MaxTree *tree, void *storage, size_t count) {
    MaxTree old = *tree;
    *tree = (MaxTree){.level = {storage}, .count = (uint32_t)count};
    for (count = nodes_for(count); count > 1; count = nodes_for(count), tree->top++)
        tree->level[tree->top + 1] = tree->level[tree->top] + count * WAYS;
    for (size_t index = 0; index < old.count; index++)
        if (max_tree_get(&old, index) != 0)
            max_tree_set(tree, index, max_tree_get(&old, index));
}

void max_tree_clear(MaxTree *tree, size_t count) {
    for (size_t level = 0; level <= tree->top; level++, count = nodes_for(count))
        memset(tree->level[level], 0, count * sizeof(uint32_t));
}

void max_tree_set(MaxTree *tree, size_t index, uint32_t value) {
    for (size_t level = 0;; level++, index /= WAYS) {
        uint32_t old = tree->level[level][index];
        tree->level[level][index] = value;
        if (level == tree->top)
            return;
        uint32_t parent = tree->level[level + 1][index / WAYS];
        if (value < parent) {
            if (old < parent)
                return;
            value = largest(&tree->level[level][round_down(index, WAYS)]);
        }
        if (value == parent)
            return;
    }
}

size_t max_tree_find(const MaxTree *tree, size_t from, uint32_t least) {
    if (from >= tree->count)
        return MAX_TREE_NONE;
    size_t level = from == 0 ? tree->top : 0;
    size_t index = from;
    unsigned from_here = ~0U << index % WAYS;
    unsigned found = reaching(&tree->level[level][round_down(index, WAYS)], least) & from_here;
    while (!found) {
        if (level == tree->top)
            return MAX_TREE_NONE;
        level++;
        index /= WAYS;
        unsigned to_the_right = ~1U << index % WAYS;
        found = reaching(&tree->level[level][round_down(index, WAYS)], least) & to_the_right;
    }
    index = round_down(index, WAYS) + (size_t)__builtin_ctz(found);
    while (level-- > 0)
        index = index * WAYS +
                (size_t)__builtin_ctz(reaching(&tree->level[level][index * WAYS], least));
    return index;
}

bool max_tree_is_consistent(const MaxTree *tree) {
    size_t nodes = nodes_for(tree->count);
    for (size_t level = 0; level < tree->top; level++, nodes = nodes_for(nodes))
        for (size_t node = 0; node < nodes; node++)
            if (tree->level[level + 1][node] != largest(&tree->level[level][node * WAYS]))
                return false;
    return true;
}
