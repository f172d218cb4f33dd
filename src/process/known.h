/* The sizes of some live blocks of the core. realloc and malloc_usable_size come back to the same
 * blocks again and again, and then need no lock and no walk. A block is noted and forgotten under
 * its heap's lock. */
#pragma once

#include "options/options.h"

#define KNOWN_BLOCKS 8192
#define KNOWN_ADDRESS_BITS 48

/* The address is in the low bits, and the size in the others. */
extern uint64_t known_blocks[KNOWN_BLOCKS] HIDDEN;

/* Neighbours get neighbouring entries, so that a small heap touches few pages of the table. */
static inline uint64_t *known_entry(const void *p) {
    return &known_blocks[((uintptr_t)p / 64 + (uintptr_t)p / (512 * KIB) * 67) % KNOWN_BLOCKS];
}

/* The block's usable size, or 0 if that is not known. Safe on any address. */
static inline size_t known_size(const void *p) {
    uint64_t entry = LOAD(*known_entry(p));
    bool is_its = entry % ((uint64_t)1 << KNOWN_ADDRESS_BITS) == (uintptr_t)p;
    return is_its ? (entry >> KNOWN_ADDRESS_BITS) * GRANULE : 0;
}

/* Under Valgrind, a block has the size that was asked for, and not this one. */
static inline void known_note(const void *p, size_t usable) {
    if ((uintptr_t)p >> KNOWN_ADDRESS_BITS == 0 && usable / GRANULE <= UINT16_MAX &&
        !options.under_valgrind)
        STORE(*known_entry(p), (uintptr_t)p | usable / GRANULE << KNOWN_ADDRESS_BITS);
}

static inline void known_forget(const void *p) {
    if (known_size(p) > 0)
        STORE(*known_entry(p), 0);
}
