/* libmm: a fast, lean and strict malloc for Linux. Link with `pkg-config --libs libmm`, or -lmm.
 *
 * These rules hold for every function here:
 *   - It is thread-safe, and every block is aligned to 16 bytes.
 *   - A request for 0 bytes gives NULL. One that cannot be met, or that overflows, gives NULL with
 *     errno set to ENOMEM, and leaves the old block intact.
 *   - A bad call, such as a double free or a pointer that is no live block, prints one line on
 *     stderr and returns with the heap untouched: NULL with errno set to EINVAL, or 0.
 *
 * mm_malloc and malloc share one heap: a block from either may go to mm_free or to free. */
#ifndef MM_H
#define MM_H

#include <stdbool.h>
#include <stddef.h>

#define MM_VERSION "1.0.0"

#ifdef __cplusplus
extern "C" {
#endif

/* The process heap */

void *mm_malloc(size_t size);
void *mm_calloc(size_t count, size_t size);

/* With a size of 0, frees the block and returns NULL. */
void *mm_realloc(void *p, size_t size);

/* NULL with errno set to EINVAL unless the alignment is a power of two. */
void *mm_aligned_alloc(size_t alignment, size_t size);

void mm_free(void *p);

/* How many bytes of the block may be used: at least as many as were asked for. 0 for NULL. */
size_t mm_usable_size(const void *p);

/* Whether p is a live block of the process heap. Safe on any address. */
bool mm_owns(const void *p);

/* Gives every thread's free memory back to the kernel, and returns how many bytes that was. */
size_t mm_trim(void);

/* The MM_VERSION of the library that is running. */
const char *mm_version(void);

/* Heaps. A heap belongs to one process: never put one in memory that processes share, since its
 * lock and its records work only in the process that made it. A child of fork has its own copy. */

typedef struct mm_heap mm_heap;

enum {
    /* One of these three rules, ... */
    MM_FIRST_FIT = 0, /* take the free block with the lowest address that is large enough */
    MM_BEST_FIT = 1,  /* take the smallest one, and the lowest address among equals */
    MM_ANY_FIT = 4,   /* take any one; for small blocks this is much faster */
    /* ... and this, if you wish. */
    MM_ZERO_FILL = 2 /* every byte that the caller has not written reads as zero */
};

/* A heap that grows on demand. NULL with errno set to EINVAL for an unknown flag or two rules. */
mm_heap *mm_heap_create(unsigned flags);

/* A heap inside the caller's buffer, which may have any alignment. It makes no system call unless
 * threads contend, needs no destroy, and is not locked across fork. Bookkeeping takes at most 1 KiB
 * plus 2% of the buffer, and 16 bytes for each block. NULL with errno set to EINVAL if the buffer
 * is too small or a flag is unknown. The buffer must not be shared with another process. */
mm_heap *mm_heap_create_in(void *memory, size_t size, unsigned flags);

/* Frees the heap and all its blocks at once. Does nothing for NULL. */
void mm_heap_destroy(mm_heap *heap);

/* The heap of malloc and mm_malloc, for the functions below. It cannot be destroyed. */
mm_heap *mm_process_heap(void);

void *mm_heap_malloc(mm_heap *heap, size_t size);
void *mm_heap_calloc(mm_heap *heap, size_t count, size_t size);
void *mm_heap_realloc(mm_heap *heap, void *p, size_t size);
void *mm_heap_aligned_alloc(mm_heap *heap, size_t alignment, size_t size);
void mm_heap_free(mm_heap *heap, void *p);
size_t mm_heap_usable_size(mm_heap *heap, const void *p);
bool mm_heap_owns(mm_heap *heap, const void *p);

/* Looking inside. Each of these takes time in proportion to the number of blocks. */

typedef struct mm_block {
    void *address; /* what the caller holds, or would get */
    size_t size;   /* the usable size, or the largest request that a free block can serve */
    bool used;
} mm_block;

/* The sum of the free blocks' sizes. */
size_t mm_heap_free_bytes(mm_heap *heap);

/* Visits the blocks in address order, and stops with the first value that is not 0.
 *
 * No lock is held during a visit, so the visitor may call anything, on this heap too, except
 * mm_heap_destroy on it. Blocks that are allocated or freed during the walk, by the visitor or by
 * another thread, may appear in either state; do not read a block that another thread may free.
 * On the process heap, the walk shows slots rather than slabs. */
int mm_heap_walk(mm_heap *heap, int (*visit)(const mm_block *, void *), void *context);

/* Returns 0 if every invariant holds. Otherwise prints the first broken one, and returns -1. */
int mm_heap_check(mm_heap *heap);

/* Writes the block list to the descriptor, as a table for people. */
void mm_heap_dump(mm_heap *heap, int fd);

/* Statistics of the process heap, in usable bytes. Later versions add fields only at the end. */
typedef struct mm_stats {
    size_t live_bytes;
    size_t peak_bytes;     /* exact with MM_STATS; otherwise to within what caches hold */
    size_t resident_bytes; /* of the heap's pages, as the kernel counts them */
    size_t retained_bytes; /* at most this much is free and resident, in all growing heaps */
    size_t free_bytes;
    size_t mapped_bytes;
    size_t live_blocks;
    size_t system_calls;
} mm_stats;

/* Call it as mm_get_stats(&stats, sizeof stats). Returns how many bytes it filled in; fields that
 * the running library does not know are 0. */
size_t mm_get_stats(mm_stats *stats, size_t size);

/* These write a snapshot for mm-report, or a profile for pprof, and return 0, or -1 with errno set.
 * A NULL path means the path in MM_SNAPSHOT or MM_PROFILE, followed by ".call-1", ".call-2" and so
 * on. Sampling runs only when MM_PROFILE is set; without it, the error is ENOTSUP. */
int mm_write_snapshot(const char *path);
int mm_write_profile(const char *path);

/* Define MM_TRACK_CALLERS before including this header, and messages name the file and line of the
 * call. A failed allocation and a free of NULL are then reported too. The macros below call these
 * functions; a wrapper of your own may pass its caller's place to them. */

void mm_heap_destroy_at(mm_heap *heap, const char *function, const char *file, int line);
void *mm_heap_malloc_at(mm_heap *heap, size_t size, const char *function, const char *file,
                        int line);
void *mm_heap_calloc_at(mm_heap *heap, size_t count, size_t size, const char *function,
                        const char *file, int line);
void *mm_heap_realloc_at(mm_heap *heap, void *p, size_t size, const char *function,
                         const char *file, int line);
void *mm_heap_aligned_alloc_at(mm_heap *heap, size_t alignment, size_t size, const char *function,
                               const char *file, int line);
void mm_heap_free_at(mm_heap *heap, void *p, const char *function, const char *file, int line);
size_t mm_heap_usable_size_at(mm_heap *heap, const void *p, const char *function, const char *file,
                              int line);

#ifdef __cplusplus
}
#endif

#ifdef MM_TRACK_CALLERS
#define MM_AT_(call, name, ...) mm_heap_##call##_at(__VA_ARGS__, name, __FILE__, __LINE__)
#define mm_malloc(...) MM_AT_(malloc, "mm_malloc", mm_process_heap(), __VA_ARGS__)
#define mm_calloc(...) MM_AT_(calloc, "mm_calloc", mm_process_heap(), __VA_ARGS__)
#define mm_realloc(...) MM_AT_(realloc, "mm_realloc", mm_process_heap(), __VA_ARGS__)
#define mm_aligned_alloc(...)                                                                      \
    MM_AT_(aligned_alloc, "mm_aligned_alloc", mm_process_heap(), __VA_ARGS__)
#define mm_free(...) MM_AT_(free, "mm_free", mm_process_heap(), __VA_ARGS__)
#define mm_usable_size(...) MM_AT_(usable_size, "mm_usable_size", mm_process_heap(), __VA_ARGS__)
#define mm_heap_destroy(...) MM_AT_(destroy, "mm_heap_destroy", __VA_ARGS__)
#define mm_heap_malloc(...) MM_AT_(malloc, "mm_heap_malloc", __VA_ARGS__)
#define mm_heap_calloc(...) MM_AT_(calloc, "mm_heap_calloc", __VA_ARGS__)
#define mm_heap_realloc(...) MM_AT_(realloc, "mm_heap_realloc", __VA_ARGS__)
#define mm_heap_aligned_alloc(...) MM_AT_(aligned_alloc, "mm_heap_aligned_alloc", __VA_ARGS__)
#define mm_heap_free(...) MM_AT_(free, "mm_heap_free", __VA_ARGS__)
#define mm_heap_usable_size(...) MM_AT_(usable_size, "mm_heap_usable_size", __VA_ARGS__)
#endif

#endif
