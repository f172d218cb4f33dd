#include "checks/guards.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/lock.h"
#include "io/log.h"
#include "memory/kernel.h"
#include "options/options.h"

/* From Linux 6.13. */
#ifndef MADV_GUARD_INSTALL
#define MADV_GUARD_INSTALL 102
#define MADV_GUARD_REMOVE 103
#endif

/* With mprotect instead, each block takes two of the 65,000 mappings that a process may have. */
#define MOST_BY_PROTECTION 24000
#define MOST_SAMPLED 4096
#define SHARE_OF_RAM 4
#define SHARE_OF_LIMIT 4

#define FIRST_AREA (2 * MIB)
#define LARGEST_AREA (256 * MIB)
#define MOST_AREAS 4096

/* A cell is some pages and their guard. It keeps its size, so sizes are rounded to a few. */
#define CLASSES ((size_t)4 * 64)

typedef struct Spare {
    struct Spare *next;
    char *guard;
} Spare;

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
static Span *areas;
static size_t area_count;
static size_t bytes_in_areas;
static Span unused;
static Spare *spares[CLASSES];
static Spare *empty_spares;
static bool has_markers;
static size_t most_taken;
static size_t taken;

/* A sandbox may answer with success and do nothing, so the kernel is made to read the page. */
static bool kernel_has_markers(void) {
    char *page = kernel_map(page_size);
    bool works = page && madvise(page, page_size, MADV_GUARD_INSTALL) == 0 &&
                 syscall(SYS_faccessat, -1, page, F_OK) < 0 && errno == EFAULT;
    if (page)
        kernel_unmap(page, page_size);
    return works;
}

static void start(void) {
    has_markers = kernel_has_markers();
    most_taken = options.check == CHECK_SAMPLE ? MOST_SAMPLED
                 : has_markers                 ? (size_t)sysconf(_SC_PHYS_PAGES) / SHARE_OF_RAM
                                               : MOST_BY_PROTECTION;
}

static bool set_access(Span pages, bool is_allowed) {
    size_t size = span_size(pages);
    if (size == 0)
        return true;
    if (has_markers)
        return madvise(pages.start, size, is_allowed ? MADV_GUARD_REMOVE : MADV_GUARD_INSTALL) == 0;
    /* Unlike madvise, a new mapping is certain to be zero. */
    return is_allowed
               ? mprotect(pages.start, size, PROT_READ | PROT_WRITE) == 0
               : mmap(pages.start, size, PROT_NONE,
                      MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0) != MAP_FAILED;
}

/* With the guard, and rounded up to three significant bits. */
static size_t cell_pages(size_t size) {
    size_t pages = (size >> page_shift) + 1;
    return pages < 8 ? pages : round_up(pages, (size_t)1 << (floor_log2(pages) - 2));
}

static Spare **spares_for(size_t size) {
    size_t pages = cell_pages(size);
    return &spares[pages < 8
                       ? pages
                       : (size_t)4 * floor_log2(pages) + (pages >> (floor_log2(pages) - 2)) % 4];
}

/* Areas are never given back, so under a limit they must leave most of it to the program. */
static size_t room_for_areas(void) {
    struct rlimit space = {RLIM_INFINITY, RLIM_INFINITY};
    struct rlimit data = space;
    getrlimit(RLIMIT_AS, &space);
    getrlimit(RLIMIT_DATA, &data);
    return excess(min_size(space.rlim_cur, data.rlim_cur) / SHARE_OF_LIMIT, bytes_in_areas);
}

static bool add_area(size_t least) {
    size_t size =
        max_size(min_size(FIRST_AREA << min_size(area_count, 16), LARGEST_AREA), least + page_size);
    char *start =
        area_count < MOST_AREAS && ENSURE_TABLE(areas, MOST_AREAS) && size <= room_for_areas()
            ? kernel_map_sparse(size)
            : NULL;
    Span area = {start, start ? start + size : NULL};
    if (!start || !set_access(area, false)) {
        if (start)
            kernel_unmap(start, size);
        return false;
    }
    bytes_in_areas += size;
    areas[area_count] = area;
    STORE_RELEASE(area_count, area_count + 1);
    unused.start = unused.end = NULL;
    /* The first cell needs a guard before it too. */
    STORE_RELEASE(unused.start, start + page_size);
    STORE_RELEASE(unused.end, area.end);
    return true;
}

static char *take_cell(size_t size) {
    Spare *spare = *spares_for(size);
    if (spare) {
        STORE_RELEASE(*spares_for(size), spare->next);
        spare->next = empty_spares;
        STORE_RELEASE(empty_spares, spare);
        return spare->guard;
    }
    size_t cell = cell_pages(size) << page_shift;
    if ((!unused.start || excess((uintptr_t)unused.end, (uintptr_t)unused.start) < cell) &&
        !add_area(cell))
        return NULL;
    unused.start += cell;
    return unused.start - page_size;
}

static void admit_limit(bool is_at_most) {
    static bool has_said_so;
    if (options.check != CHECK_GUARD || __atomic_exchange_n(&has_said_so, true, __ATOMIC_RELAXED))
        return;
    if (is_at_most)
        log_message("MM_CHECK=guard: no more than %zu live blocks can be guarded %s; the rest are "
                    "checked as with MM_CHECK=on",
                    most_taken,
                    has_markers ? "in the memory that is left"
                                : "without the guard markers of Linux 6.13");
    else
        log_message("MM_CHECK=guard: there is no room to guard every block; the rest are checked "
                    "as with MM_CHECK=on");
}

char *guards_take(size_t size) {
    lock_acquire(&lock);
    if (most_taken == 0)
        start();
    bool is_at_most = taken >= most_taken;
    char *guard = is_at_most ? NULL : take_cell(size);
    STORE(taken, taken + (guard != NULL));
    lock_release(&lock);
    if (guard && !set_access((Span){guard - size, guard}, true)) {
        guards_hide((Span){guard - size, guard});
        guards_give((Span){guard - size, guard});
        guard = NULL;
    }
    if (!guard && kernel_fits_in_ram(size))
        admit_limit(is_at_most);
    return guard;
}

void guards_hide(Span pages) {
    /* Markers are refused on locked pages. */
    if (!set_access(pages, false) && munlock(pages.start, span_size(pages)) == 0)
        set_access(pages, false);
    lock_acquire(&lock);
    STORE(taken, taken - 1);
    lock_release(&lock);
}

void guards_give(Span pages) {
    lock_acquire(&lock);
    Spare *more = empty_spares ? NULL : kernel_map(page_size);
    for (size_t i = 0; more && i < page_size / sizeof *more; i++) {
        more[i].next = empty_spares;
        STORE_RELEASE(empty_spares, &more[i]);
    }
    Spare *spare = empty_spares;
    if (spare) {
        STORE_RELEASE(empty_spares, spare->next);
        *spare = (Spare){*spares_for(span_size(pages)), pages.end};
        STORE_RELEASE(*spares_for(span_size(pages)), spare);
    }
    lock_release(&lock);
}

bool guards_hold(const void *address) {
    for (size_t i = LOAD_ACQUIRE(area_count); i-- > 0;)
        if (span_contains(areas[i], address))
            return true;
    return false;
}
