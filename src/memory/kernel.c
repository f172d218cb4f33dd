#include "memory/kernel.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/options.h"

/* Newer than the oldest headers that libmm builds with. */
#ifndef PIDFD_SELF
#define PIDFD_SELF (-10000)
#endif
#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

/* The kernel places new mappings from the top of a gap down, so a heap that starts at the bottom
 * of one this wide can grow for long. Nothing stays reserved: RLIMIT_AS would count it. */
#define ROOM_TO_GROW (4 * GIB)

size_t system_call_counts[SYSTEM_CALLS];
size_t page_size;
unsigned page_shift;

void kernel_start(void) {
    page_size = getauxval(AT_PAGESZ);
    page_shift = floor_log2(page_size);
}

/* Returns errno, for the caller to put back. */
static int begin(SystemCall call) {
    ATOMIC_ADD(system_call_counts[call], 1);
    return errno;
}

bool kernel_fits_in_ram(size_t size) {
    struct sysinfo info;
    return size <= 64 * MIB ||
           (sysinfo(&info) == 0 && size / info.mem_unit <= info.totalram + info.totalswap);
}

static bool is_limited(int resource) {
    struct rlimit limit;
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
}

bool kernel_limits_memory(void) {
    return is_limited(RLIMIT_AS) || is_limited(RLIMIT_DATA);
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
    bool moved = sbrk(to - from) == from;
    errno = saved_errno;
    /* A refused shrink can look like success. */
    return moved && kernel_break() == to;
}

static char *map(void *address, size_t size, int protection, int flags) {
    int saved_errno = begin(CALL_MMAP);
    /* Adjacent mappings merge, and fork fails once one outgrows RAM unless it is MAP_NORESERVE.
     * A single request that large goes without the flag, so that the kernel refuses it. */
    if (protection == PROT_NONE || kernel_fits_in_ram(size))
        flags |= MAP_NORESERVE;
    void *start = mmap(address, size, protection, flags | MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    errno = saved_errno;
    return start == MAP_FAILED ? NULL : start;
}

void *kernel_map(size_t size) {
    return map(NULL, size, PROT_READ | PROT_WRITE, 0);
}

bool kernel_map_at(char *address, size_t size) {
    char *start = map(address, size, PROT_READ | PROT_WRITE, MAP_FIXED_NOREPLACE);
    /* Valgrind and kernels before 4.17 take the address for a mere hint. */
    if (start && start != address)
        kernel_unmap(start, size);
    return start == address;
}

void *kernel_map_aligned(size_t size, size_t alignment) {
    size_t padding = excess(alignment, page_size);
    char *start = kernel_map(size + padding);
    if (!start)
        return NULL;
    char *aligned = align_up(start, alignment);
    size_t before = (size_t)(aligned - start);
    if (before > 0)
        kernel_unmap(start, before);
    if (before < padding)
        kernel_unmap(aligned + size, padding - before);
    return aligned;
}

void *kernel_map_with_room(size_t size, size_t alignment) {
    /* Valgrind would warn about each probe. */
    char *gap = options.under_valgrind ? NULL : map(NULL, size + ROOM_TO_GROW, PROT_NONE, 0);
    if (gap && kernel_unmap(gap, size + ROOM_TO_GROW) &&
        kernel_map_at(align_up(gap, alignment), size))
        return align_up(gap, alignment);
    return kernel_map(size);
}

void *kernel_map_sparse(size_t size) {
    char *start = kernel_map(size);
    if (start)
        kernel_advise_huge((Span){start, start + size}, false);
    return start;
}

void *kernel_remap(void *address, size_t old_size, size_t size) {
    /* A MAP_NORESERVE mapping would be allowed to grow to any size. */
    if (!kernel_fits_in_ram(size))
        return NULL;
    int saved_errno = begin(CALL_MREMAP);
    void *start = mremap(address, old_size, size, MREMAP_MAYMOVE);
    errno = saved_errno;
    return start == MAP_FAILED ? NULL : start;
}

bool kernel_unmap(void *address, size_t size) {
    int saved_errno = begin(CALL_MUNMAP);
    bool done = munmap(address, size) == 0;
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

size_t kernel_release_many(const Span *spans, size_t count) {
    static bool is_unsupported;
    if (count < 2 || LOAD(is_unsupported) || options.under_valgrind)
        return 0;
    struct iovec ranges[MOST_SPANS_AT_ONCE];
    for (size_t i = 0; i < count; i++)
        ranges[i] = (struct iovec){spans[i].start, span_size(spans[i])};
    int saved_errno = begin(CALL_MADVISE);
    long bytes = syscall(SYS_process_madvise, PIDFD_SELF, ranges, count, MADV_DONTNEED, 0);
    /* EINVAL can also mean a locked page. */
    if (bytes < 0 && errno != EINVAL)
        STORE(is_unsupported, true);
    errno = saved_errno;
    size_t done = 0;
    while (done < count && (bytes -= (long)span_size(spans[done])) >= 0)
        done++;
    return done;
}

bool kernel_advise_huge(Span pages, bool wanted) {
    return advise(pages, wanted ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

void kernel_collapse(Span pages) {
    advise(pages, MADV_COLLAPSE);
}

/* Through syscall, because open and read are cancellation points and malloc is not. */
bool kernel_has_huge_pages(void) {
    int saved_errno = errno;
    char setting[64] = "";
    long fd = syscall(SYS_openat, AT_FDCWD, "/sys/kernel/mm/transparent_hugepage/enabled",
                      O_RDONLY | O_CLOEXEC);
    if (fd >= 0) {
        syscall(SYS_read, fd, setting, sizeof setting - 1);
        syscall(SYS_close, fd);
    }
    errno = saved_errno;
    return *setting && !strstr(setting, "[never]");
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
