#include "checks/guards.h"

#include <errno.h>
#include <string.h>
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

/* With mprotect instead, each block takes two of the 65,000 mappings that a process may have. So
 * does each page that keeps its contents after a bad access; half of those are for written ones. */
#define MOST_BY_PROTECTION 24000
#define MOST_BREACHED ((size_t)4096)
#define MOST_SAMPLED 4096
#define MOST_MIXED 65536 /* 256 MiB, for small blocks */
#define SHARE_OF_RAM 4
#define SHARE_OF_LIMIT 4

#define FIRST_AREA (2 * MIB)
#define LARGEST_AREA (256 * MIB)
#define MOST_AREAS 4096

/* A cell is some pages and their guard. It keeps its size, so sizes are rounded to a few. */
#define CLASSES ((size_t)4 * 64)

/* Each page of an area has one. A cell is known by that of its guard, which alone has a `guard`. */
typedef struct Page {
    char *guard;
    struct Page *next_spare;
    Known block;
    Span contents;
    uint32_t openings;
    bool has_contents; /* since an opening, and so it is closed by its protection alone */
    bool is_written;
    bool has_breach; /* some page of its cell has been opened */
} Page;

typedef struct Area {
    Span span;
    Page *pages;
} Area;

/* Each change is published by one store, so a fork leaves nothing half done. */
static Lock lock;
static Area *areas;
static size_t area_count;
static size_t bytes_in_areas;
static Span unused;
static Page *spares[CLASSES];
static size_t breached;
static bool are_areas_refused;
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
    size_t most = has_markers ? (size_t)sysconf(_SC_PHYS_PAGES) / SHARE_OF_RAM : MOST_BY_PROTECTION;
    /* What nobody has asked for leaves the program more. */
    STORE(most_taken, options.check == CHECK_SAMPLE  ? MOST_SAMPLED
                      : options.check == CHECK_MIXED ? min_size(most / 2, MOST_MIXED)
                                                     : most);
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

static Page **spares_for(size_t size) {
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
    size_t whole = size + round_up((size >> page_shift) * sizeof(Page), page_size);
    bool is_allowed = !are_areas_refused && area_count < MOST_AREAS &&
                      ENSURE_TABLE(areas, MOST_AREAS) && whole <= room_for_areas();
    char *start = is_allowed ? kernel_map_sparse(whole) : NULL;
    if (!start)
        return false;
    Area area = {{start, start + size}, (Page *)(start + size)};
    if (!set_access(area.span, false)) {
        /* As after mlockall, where each try would make a whole area resident. */
        are_areas_refused = errno == EINVAL;
        kernel_unmap(start, whole);
        return false;
    }
    bytes_in_areas += whole;
    areas[area_count] = area;
    STORE_RELEASE(area_count, area_count + 1);
    unused.start = unused.end = NULL;
    /* The first cell needs a guard before it too. */
    area.pages->guard = start;
    STORE_RELEASE(unused.start, start + page_size);
    STORE_RELEASE(unused.end, area.span.end);
    return true;
}

static const Area *area_of(const void *address) {
    for (size_t i = LOAD_ACQUIRE(area_count); i-- > 0;)
        if (span_contains(areas[i].span, address))
            return &areas[i];
    return NULL;
}

bool guards_hold(const void *address) {
    return area_of(address) != NULL;
}

static Page *page_of(const char *address) {
    const Area *area = area_of(address);
    return &area->pages[(size_t)(address - area->span.start) >> page_shift];
}

/* The first one whose guard is not below this page, or NULL. */
static Page *cell_from(const Area *area, Page *page) {
    for (const Page *end = area->pages + (span_size(area->span) >> page_shift); page < end; page++)
        if (page->guard)
            return page;
    return NULL;
}

/* As the pages around them are, so that they are one mapping again. */
static void hide_anew(Span pages) {
    set_access(pages, false);
    if (has_markers)
        mprotect(pages.start, span_size(pages), PROT_READ | PROT_WRITE);
}

static void mend_breaches(Page *cell, size_t pages) {
    for (Page *page = cell + 1 - pages; page <= cell; page++) {
        breached -= page->has_contents;
        page->openings = page->has_contents = page->is_written = 0;
    }
    hide_anew((Span){cell->guard - ((pages - 1) << page_shift), cell->guard + page_size});
    cell->has_breach = false;
}

static char *take_cell(size_t size) {
    Page *spare = *spares_for(size);
    if (spare) {
        STORE_RELEASE(*spares_for(size), spare->next_spare);
        if (spare->has_breach)
            mend_breaches(spare, cell_pages(size));
        return spare->guard;
    }
    size_t cell = cell_pages(size) << page_shift;
    if ((!unused.start || excess((uintptr_t)unused.end, (uintptr_t)unused.start) < cell) &&
        !add_area(cell))
        return NULL;
    unused.start += cell;
    char *guard = unused.start - page_size;
    return page_of(guard)->guard = guard;
}

/* mm-check gives the share instead. */
static void admit_limit(bool is_at_most) {
    static bool has_said_so;
    if (!options_guard_every_block() || options.is_under_tool ||
        __atomic_exchange_n(&has_said_so, true, __ATOMIC_RELAXED))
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

bool guards_are_plenty(void) {
    return LOAD(taken) <= LOAD(most_taken) - LOAD(most_taken) / 4;
}

void guards_label(const char *guard, const Known *block, Span contents) {
    lock_acquire(&lock);
    Page *cell = page_of(guard);
    cell->block = *block;
    cell->contents = contents;
    lock_release(&lock);
}

void guards_hide(Span pages) {
    /* Markers are refused on locked pages. */
    if (!set_access(pages, false) && munlock(pages.start, span_size(pages)) == 0)
        set_access(pages, false);
    lock_acquire(&lock);
    STORE(taken, taken - 1);
    lock_release(&lock);
}

Span guards_give(Span pages) {
    lock_acquire(&lock);
    Page *cell = page_of(pages.end);
    Span contents = cell->contents;
    cell->contents = (Span){NULL, NULL};
    cell->next_spare = *spares_for(span_size(pages));
    STORE_RELEASE(*spares_for(span_size(pages)), cell);
    lock_release(&lock);
    return contents;
}

/* A guard also stands before the next block. */
Known guards_nearest(const char *address) {
    const Area *area = area_of(address);
    lock_acquire(&lock);
    Page *cell = cell_from(area, page_of(address));
    Page *next = cell && address >= cell->guard ? cell_from(area, cell + 1) : NULL;
    if (next && record_distance(&next->block.record, address) <
                    record_distance(&cell->block.record, address))
        cell = next;
    Known block = cell ? cell->block : (Known){0};
    lock_release(&lock);
    return block;
}

/* A program that goes on after it has used a freed block most often needs what was in it. */
static void restore_contents(const Page *cell, char *page) {
    char *start = cell->block.record.address;
    char *from = start > page ? start : page;
    size_t length = min_size(excess(span_size(cell->contents), (size_t)(from - start)),
                             excess((uintptr_t)page + page_size, (uintptr_t)from));
    if (length > 0)
        memcpy(from, cell->contents.start + (from - start), length);
}

size_t guards_open(char *page, bool for_writing) {
    lock_acquire(&lock);
    Page *own = page_of(page);
    Page *cell = cell_from(area_of(page), own);
    if (!own->has_contents && set_access((Span){page, page + page_size}, true)) {
        own->has_contents = true;
        breached++;
        if (cell)
            restore_contents(cell, page);
    }
    if (cell)
        cell->has_breach = true;
    own->is_written |= for_writing;
    /* Where pages are left open, the mappings might run out. */
    bool is_writable = for_writing || breached > 2 * MOST_BREACHED;
    bool is_open = own->has_contents &&
                   mprotect(page, page_size, PROT_READ | (is_writable ? PROT_WRITE : 0)) == 0;
    size_t openings = is_open ? ++own->openings : 0;
    lock_release(&lock);
    return openings;
}

void guards_close(char *page) {
    lock_acquire(&lock);
    Page *own = page_of(page);
    if (own->has_contents && breached <= (own->is_written ? 2 : 1) * MOST_BREACHED / 2) {
        mprotect(page, page_size, PROT_NONE);
    } else if (own->has_contents) {
        hide_anew((Span){page, page + page_size});
        own->has_contents = own->is_written = false;
        breached--;
    }
    lock_release(&lock);
}
