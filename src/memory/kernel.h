/* The only place that asks the kernel for memory. Every call is counted and leaves errno alone. */
#pragma once

#include "base/common.h"

typedef enum SystemCall {
    CALL_BRK,
    CALL_MMAP,
    CALL_MUNMAP,
    CALL_MREMAP,
    CALL_MADVISE,
    SYSTEM_CALLS
} SystemCall;

extern size_t system_call_counts[SYSTEM_CALLS];
extern size_t page_size;
extern unsigned page_shift;

void kernel_start(void);

/* Whether the default overcommit rule would accept one mapping of this size. */
bool kernel_fits_in_ram(size_t size);

/* Whether RLIMIT_AS or RLIMIT_DATA is set. */
bool kernel_limits_memory(void);

char *kernel_break(void);

/* Moves the break, if it still is at `from`. */
bool kernel_move_break(char *from, char *to);

/* These return zeroed pages, or NULL. */
void *kernel_map(size_t size);
void *kernel_map_aligned(size_t size, size_t alignment);

/* A mapping with free address space above it, for kernel_map_at to continue. */
void *kernel_map_with_room(size_t size, size_t alignment);

/* For bookkeeping that is touched here and there: a huge page would make all of it resident. */
void *kernel_map_sparse(size_t size);

bool kernel_map_at(char *address, size_t size);
void *kernel_remap(void *address, size_t old_size, size_t size);
bool kernel_unmap(void *address, size_t size);

/* Returns whether the pages now read as zero; locked ones do not. */
bool kernel_release(Span pages);

/* The same for several spans, in one call where the kernel can (Linux 6.15): it then flushes the
 * TLB once, which is most of the cost. Returns how many of them, from the first, were released. */
#define MOST_SPANS_AT_ONCE 64
size_t kernel_release_many(const Span *spans, size_t count);

bool kernel_advise_huge(Span pages, bool wanted);

/* Turns ordinary pages, with their contents, into a huge page. Does nothing before Linux 6.1. */
void kernel_collapse(Span pages);

/* False if the system has no transparent huge pages, or has them set to `never`. */
bool kernel_has_huge_pages(void);

/* Counts the bytes of the span whose pages are resident. */
size_t kernel_resident_bytes(Span span);

/* Sets the low bit of one byte for each resident page of at most a chunk. `flags` has room for the
 * smallest pages, because an emulator answers in its host's. */
#define RESIDENCY_CHUNK (2 * MIB)
#define SMALLEST_PAGE (4 * KIB)
bool kernel_residency(Span pages, unsigned char *flags);
