/* A block is a 16-byte header and a payload. The header holds the block's size and its
 * predecessor's, which links the blocks both ways:
 *
 *     | size, previous, ... | payload | size, previous, ... | payload |
 *
 * The payload of a free block is never touched, so its pages can go back to the kernel, and a
 * program that writes to freed memory cannot mislead the allocator. */
#pragma once

#include "base/common.h"

/* What a used block is used as. The values are unlikely ones, so that damage shows. */
typedef enum Role {
    ROLE_LIVE = 0xa11c,   /* the program's */
    ROLE_CHUNK = 0xc4a2,  /* holds many slabs */
    ROLE_PARKED = 0xf4ee, /* freed, but not merged; has a link in place of its id and seal */
    ROLE_FREED = 0xdead,  /* in a frozen region, or a header that is no longer in the list */
} Role;

typedef struct Block {
    uint32_t extent;   /* twice the size in granules, header included, plus 1 if free */
    uint32_t previous; /* the predecessor's size in granules; 0 in the first block */
    union {
        struct { /* while used */
            uint16_t role;
            uint16_t heap_id;
            uint32_t seal;
        };
        uint32_t children[2]; /* while free, in a best-fit heap */
    };
} Block;

#define HEADER_SIZE sizeof(Block)
#define SMALLEST_BLOCK (2 * GRANULE)
#define LARGEST_BLOCK (32 * GIB - 4 * MIB)

_Static_assert(sizeof(Block) == GRANULE, "a header must keep its payload aligned");

/* The size of the block that serves a request. The caller has ruled out overflow. */
static inline size_t block_size_for(size_t request) {
    return max_size(round_up(request, GRANULE) + HEADER_SIZE, SMALLEST_BLOCK);
}

static inline uint32_t block_granules(const Block *block) {
    return block->extent >> 1;
}

static inline size_t block_size(const Block *block) {
    return block_granules(block) * GRANULE;
}

static inline size_t block_usable(const Block *block) {
    return block_size(block) - HEADER_SIZE;
}

static inline bool block_is_free(const Block *block) {
    return block->extent & 1;
}

static inline char *block_payload(const Block *block) {
    return (char *)(block + 1);
}

static inline Block *block_of(const void *payload) {
    return (Block *)payload - 1;
}

static inline char *block_end(const Block *block) {
    return (char *)block + block_size(block);
}

static inline Block *block_previous(const Block *block) {
    return block->previous ? (Block *)block - block->previous : NULL;
}

/* Also marks the block as not free. */
static inline void block_set_size(Block *block, size_t size) {
    block->extent = (uint32_t)(size / GRANULE) << 1;
}

static inline void block_set_free(Block *block, bool is_free) {
    block->extent = (block->extent & ~1U) | is_free;
}

static inline void block_set_previous(Block *block, const Block *previous) {
    block->previous = previous ? block_granules(previous) : 0;
}

static inline bool block_follows(const Block *block, const Block *previous) {
    return block->previous == (previous ? block_granules(previous) : 0);
}

static inline Role block_role(const Block *block) {
    return block->role;
}

static inline bool block_is_parked(const Block *block) {
    return !block_is_free(block) && block_role(block) == ROLE_PARKED;
}

static inline bool block_is_unused(const Block *block) {
    return block_is_free(block) || block_is_parked(block);
}

static inline void block_set_role(Block *block, Role role) {
    block->role = (uint16_t)role;
}

static inline unsigned block_heap_id(const Block *block) {
    return block->heap_id;
}

static inline uint32_t block_expected_seal(const Block *block) {
    return (uint32_t)((uintptr_t)block / GRANULE + block->heap_id) * 0x9e3779b1U + block->extent;
}

/* The seal ties a used block's size and heap to its address, so they can be trusted unlocked. */
static inline void block_seal(Block *block, Role role, unsigned heap_id) {
    block_set_role(block, role);
    block->heap_id = (uint16_t)heap_id;
    block->seal = block_expected_seal(block);
}

static inline bool block_is_sealed(const Block *block) {
    return block->seal == block_expected_seal(block);
}

static inline bool block_is_live(const Block *block) {
    return block_is_sealed(block) && block_role(block) == ROLE_LIVE;
}
