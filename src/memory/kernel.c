#include "memory/kernel.h"

#include <errno.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "options/options.h"

/* The kernel places mappings from the top of the address space down. Heaps start far below, and
 * some 25 GiB apart on x86-64. */
#define ROOMS_IN_ADDRESS_SPACE 5300
#define FIRST_ROOM 64
#define ROOMS 1024

size_t system_call_counts[SYSTEM_CALLS];
size_t page_size;
unsigned page_shift;
void (*kernel_listener)(Span, bool);

void kernel_start(void) {
    page_size = getauxval(AT_PAGESZ);
    page_shift = floor_log2(page_size);
}

/* Returns errno, for the caller to put back. */
static int begin(SystemCall call) {
    ATOMIC_ADD(system_call_counts[call], 1);
    return errno;
}

static void tell(void *start, size_t size, bool is_gained) {
    if (UNLIKELY(kernel_listener))
        kernel_listener((Span){start, (char *)start + size}, is_gained);
}

static void tell_of_pages(void *start, size_t size, bool is_gained) {
    tell(start, round_up(size, page_size), is_gained);
}

uint64_t kernel_milliseconds(void) {
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

char *kernel_break(void) {
    int saved_errno = errno;
    char *end = sbrk(0);
    errno = saved_errno;
    return end;
}

bool kernel_move_break(char *from, char *to) {
    if (kernel_break() != from)
        return false;
    int saved_errno = begin(CALL_BRK);
    if (to < from)
        tell(to, (size_t)(from - to), false);
    /* A child that was forked while another thread moved the break can have the old one. */
    bool moved = (char *)syscall(SYS_brk, 0) == from && sbrk(to - from) == from;
    errno = saved_errno;
    /* A refused shrink can look like success. */
    moved = moved && kernel_break() == to;
    if (moved == (to > from))
        tell(to < from ? to : from, (size_t)(to < from ? from - to : to - from), true);
    return moved;
}

static char *map_as(void *wish, size_t size, int protection, int flags) {
    int saved_errno = begin(CALL_MMAP);
    void *start = mmap(wish, size, protection, flags | MAP_ANONYMOUS, -1, 0);
    errno = saved_errno;
    if (start != MAP_FAILED)
        tell_of_pages(start, size, true);
    return start == MAP_FAILED ? NULL : start;
}

/* Under mlockall(MCL_FUTURE) any accessible mapping is filled at once. This kind is not, and still
 * counts for overcommit. */
bool kernel_could_map(size_t size) {
    char *trial = map_as(NULL, size, PROT_NONE, MAP_SHARED);
    if (trial)
        kernel_unmap(trial, size);
    return trial != NULL;
}

bool kernel_fits_in_ram(size_t size) {
    static size_t known_to_fit = 64 * MIB;
    if (size > LOAD(known_to_fit) && kernel_could_map(size))
        raise_to(&known_to_fit, size);
    return size <= LOAD(known_to_fit);
}

/* Adjacent mappings merge, and fork fails once one outgrows RAM unless it is MAP_NORESERVE. That
 * flag also lets any request succeed, so the kernel is first asked without it. */
static char *map(void *wish, size_t size, int flags) {
    if (!kernel_fits_in_ram(size))
        return NULL;
    return map_as(wish, size, PROT_READ | PROT_WRITE, flags | MAP_PRIVATE | MAP_NORESERVE)
               ?: map_as(wish, size, PROT_READ | PROT_WRITE, flags | MAP_PRIVATE);
}

void *kernel_map_near(char *wish, size_t size) {
    return map(wish, size, 0);
}

void *kernel_map(size_t size) {
    return kernel_map_near(NULL, size);
}

bool kernel_map_once(void **table, size_t size) {
    void *none = NULL;
    void *fresh = LOAD_ACQUIRE(*table) ? NULL : kernel_map(size);
    if (fresh && !__atomic_compare_exchange_n(table, &none, fresh, false, __ATOMIC_ACQ_REL,
                                              __ATOMIC_ACQUIRE))
        kernel_unmap(fresh, size);
    return LOAD_ACQUIRE(*table) != NULL;
}

/* Kernels before 4.17 take the address for a hint. */
bool kernel_map_at(char *address, size_t size) {
    char *start = map(address, size, MAP_FIXED_NOREPLACE);
    if (start && start != address)
        kernel_unmap(start, size);
    return start == address;
}

char *kernel_suggest_room(void) {
    static size_t rooms_suggested;
    uintptr_t top = getauxval(AT_RANDOM); /* on the first stack, so it is random too */
    size_t room = FIRST_ROOM + ATOMIC_ADD(rooms_suggested, 1) % ROOMS;
    return align_down((char *)(top - top / ROOMS_IN_ADDRESS_SPACE * room), 2 * MIB);
}

/* The padding is never accessible, or mlockall would fill it. */
void *kernel_map_aligned(size_t size, size_t alignment) {
    size_t padding = excess(alignment, page_size);
    if (padding == 0)
        return kernel_map(size);
    char *start = map_as(NULL, size + padding, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE);
    if (!start)
        return NULL;
    char *aligned = align_up(start, alignment);
    size_t before = (size_t)(aligned - start);
    if (before > 0)
        kernel_unmap(start, before);
    if (before < padding)
        kernel_unmap(aligned + size, padding - before);
    tell_of_pages(aligned, size, false);
    char *usable = map(aligned, size, MAP_FIXED);
    if (!usable)
        kernel_unmap(aligned, size);
    return usable;
}

void *kernel_map_sparse(size_t size) {
    char *start = kernel_map(size);
    if (start)
        kernel_advise_huge((Span){start, start + size}, false);
    return start;
}

void *kernel_remap(void *address, size_t old_size, size_t size) {
    /* A MAP_NORESERVE mapping would be allowed to grow to any size. */
    if (!kernel_fits_in_ram(excess(size, old_size)))
        return NULL;
    int saved_errno = begin(CALL_MREMAP);
    tell_of_pages(address, old_size, false);
    void *start = mremap(address, old_size, size, MREMAP_MAYMOVE);
    tell_of_pages(start == MAP_FAILED ? address : start, start == MAP_FAILED ? old_size : size,
                  true);
    errno = saved_errno;
    return start == MAP_FAILED ? NULL : start;
}

bool kernel_unmap(void *address, size_t size) {
    int saved_errno = begin(CALL_MUNMAP);
    tell_of_pages(address, size, false);
    bool done = munmap(address, size) == 0;
    if (!done)
        tell_of_pages(address, size, true);
    errno = saved_errno;
    return done;
}

static bool advise(Span pages, int advice) {
    int saved_errno = begin(CALL_MADVISE);
    bool done = madvise(pages.start, span_size(pages), advice) == 0;
    errno = saved_errno;
    return done;
}

bool kernel_release(Span pages) {
    return advise(pages, MADV_DONTNEED);
}

bool kernel_release_lazily(Span pages) {
    return advise(pages, MADV_FREE);
}

bool kernel_zero(Span pages) {
    volatile char *witness = pages.start;
    *witness = 1;
    return kernel_release(pages) && *witness == 0;
}

void kernel_populate(Span pages) {
    advise(pages, MADV_POPULATE_WRITE);
}

bool kernel_advise_huge(Span pages, bool wanted) {
    return advise(pages, wanted ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

void kernel_split_huge(char *page) {
    advise((Span){page, page + page_size}, MADV_COLD);
}

static bool membarrier(int command) {
    return syscall(SYS_membarrier, command, 0, 0) == 0;
}

/* Registering is put off until it is needed, since a sandbox may kill for the call. */
bool kernel_barrier(void) {
    int saved_errno = errno;
    bool done =
        LOAD(options.membarrier) && (membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED) ||
                                     (membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) &&
                                      membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED)));
    errno = saved_errno;
    return done;
}

bool kernel_residency(Span pages, unsigned char *flags) {
    int saved_errno = errno;
    bool done = mincore(pages.start, span_size(pages), flags) == 0;
    errno = saved_errno;
    return done;
}

size_t kernel_resident_bytes(Span span) {
    unsigned char flags[RESIDENCY_CHUNK / SMALLEST_PAGE];
    size_t pages = 0;
    char *end = align_up(span.end, page_size);
    for (char *start = align_down(span.start, page_size); start < end;) {
        size_t count = min_size((size_t)(end - start), RESIDENCY_CHUNK) >> page_shift;
        if (kernel_residency((Span){start, start + (count << page_shift)}, flags))
            for (size_t i = 0; i < count; i++)
                pages += flags[i] & 1;
        start += count << page_shift;
    }
    return pages << page_shift;
}
