/* The only place that asks the kernel for memory. Every call is counted and leaves errno alone.
 * But for the barrier and the questions about residency, glibc's allocator makes the same calls. */
#pragma once

#include <sys/mman.h>

#include "base/common.h"

/* Newer than the oldest headers that libmm builds with. */
#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23
#endif

/* Where ordinary pages are 4 KiB. Elsewhere it is only the unit in which heaps grow and shrink. */
#define HUGE_PAGE_SIZE (2 * MIB)

typedef enum SystemCall {
    CALL_BRK,
    CALL_MMAP,
    CALL_MUNMAP,
    CALL_MREMAP,
    CALL_MADVISE,
    SYSTEM_CALLS
} SystemCall;

extern size_t system_call_counts[SYSTEM_CALLS] HIDDEN;
extern size_t page_size HIDDEN;
extern unsigned page_shift HIDDEN;

/* If set, it hears of memory after that is gained and before it is given up. Locks may be held. */
extern void (*kernel_listener)(Span span, bool is_gained) HIDDEN;

void kernel_start(void);

/* Whether the overcommit rule accepts one mapping of this size. */
bool kernel_fits_in_ram(size_t size);

/* Whether a mapping of this size would be allowed just now. */
bool kernel_could_map(size_t size);

/* A coarse clock, which needs no system call. */
uint64_t kernel_milliseconds(void);

char *kernel_break(void);

/* Moves the break, if it still is at `from`. */
bool kernel_move_break(char *from, char *to);

/* These return zeroed pages, or NULL. */
void *kernel_map(size_t size);
void *kernel_map_near(char *wish, size_t size);
void *kernel_map_aligned(size_t size, size_t alignment);

/* For a table that few processes need, and that mlockall would count in all of them. Maps it unless
 * that has been done, and returns whether it is there. */
bool kernel_map_once(void **table, size_t size);
#define ENSURE_TABLE(table, count)                                                                 \
    kernel_map_once((void **)&(table), (count) * sizeof(__typeof__(*(table))))

/* For bookkeeping that is touched here and there: a huge page would make all of it resident. */
void *kernel_map_sparse(size_t size);

/* An address that probably has much free address space above it. Nothing is reserved. */
char *kernel_suggest_room(void);

bool kernel_map_at(char *address, size_t size);
void *kernel_remap(void *address, size_t old_size, size_t size);
bool kernel_unmap(void *address, size_t size);

/* False for locked pages. Success proves nothing: an emulator may have ignored the call. */
bool kernel_release(Span pages);

/* The pages keep their bytes until the kernel needs them, and a write takes them back. */
bool kernel_release_lazily(Span pages);

/* Releases the pages, and returns true only if it has seen that they now read as zero. */
bool kernel_zero(Span pages);

/* Makes the pages resident in one call, which is cheaper than a fault for each. */
void kernel_populate(Span pages);

bool kernel_advise_huge(Span pages, bool wanted);

/* Breaks up the huge page, if any, that this page is part of. Until that happens, releasing a part
 * of it lowers the RSS but gives the machine nothing. */
void kernel_split_huge(char *page);

/* Makes every running thread pass a memory barrier. False if that is off or refused. */
bool kernel_barrier(void);

/* Counts the bytes of the span whose pages are resident. */
size_t kernel_resident_bytes(Span span);

/* Sets the low bit of one byte for each resident page of at most a chunk. `flags` has room for the
 * smallest pages, because an emulator answers in its host's. */
#define RESIDENCY_CHUNK (2 * MIB)
#define SMALLEST_PAGE (4 * KIB)
bool kernel_residency(Span pages, unsigned char *flags);
