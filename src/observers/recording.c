#include "observers/recording.h"

#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <link.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "base/lock.h"
#include "base/module.h"
#include "base/small_file.h"
#include "memory/kernel.h"
#include "observers/dump.h"
#include "observers/recording_file.h"
#include "traces/own_work.h"

#define FIRST_STEP 1000000
#define MOST_MODULES 2048

/* Snapshots may take one part in so many of the time. */
#define SNAPSHOT_SHARE 200
#define SMALLEST_SNAPSHOT (256 * KIB)

typedef struct ModuleEntry {
    Span code;
    uint64_t bias;
} ModuleEntry;

/* After dlclose, another module may come to lie at the same addresses. */
typedef struct KnownModule {
    Span code;
    uint64_t hash_of_path;
} KnownModule;

/* Copying every site at each new peak would be slow. Instead a site notes its live bytes before
 * their first change after a peak. */
typedef struct SiteEntry {
    uint64_t peak_number; /* if that is not the latest, `live` is the figure at the peak too */
    uint64_t at_peak;
    uint64_t live;
    uint64_t allocated;
    double calls;
} SiteEntry;

static Lock lock;
static pid_t owner; /* a child of vfork or _Fork must not write into its parent's file */
static uint32_t number_of_file;
static uint32_t site_for_the_rest;
static KnownModule *modules;
static size_t module_count;
static uint64_t live_at_snapshot;
static uint64_t next_snapshot_time;

static uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static uint64_t resident_bytes(void) {
    char text[128];
    char *rest = text;
    small_file_read("/proc/self/statm", text, sizeof text);
    (void)strtoull(rest, &rest, 10);
    return max_size(strtoull(rest, NULL, 10) * page_size, 1);
}

static void halve_timeline(Heading *heading) {
    Point *points = heading->points;
    for (size_t i = 0; i < TIMELINE_POINTS / 2; i++) {
        Point first = points[2 * i];
        Point second = points[2 * i + 1];
        points[i] = (Point){max_size(first.most_live, second.most_live),
                            second.rss ? second.last_live : first.last_live,
                            max_size(first.rss, second.rss)};
    }
    memset(points + TIMELINE_POINTS / 2, 0, TIMELINE_POINTS / 2 * sizeof *points);
    heading->step *= 2;
}

/* Before a large block is freed is the one moment when its pages are sure to have been touched. */
static void note_moment(Heading *heading, bool wants_rss) {
    heading->latest_time = now() - heading->start_time;
    while (heading->latest_time / heading->step >= TIMELINE_POINTS)
        halve_timeline(heading);
    Point *point = &heading->points[heading->latest_time / heading->step];
    if (wants_rss || point->rss == 0)
        point->rss = max_size(point->rss, resident_bytes());
    point->most_live = max_size(point->most_live, heading->live);
    point->last_live = heading->live;
}

void recording_start(void) {
    int saved_errno = errno;
    owner = recording_file_open() ? getpid() : 0;
    number_of_file++;
    module_count = live_at_snapshot = next_snapshot_time = 0;
    Heading *heading = recording_file_heading();
    if (heading) {
        heading->start_time = now();
        heading->step = FIRST_STEP;
        site_for_the_rest =
            recording_file_add(ENTRY_SITE, &(SiteEntry){0}, sizeof(SiteEntry), "", 0);
        owner = site_for_the_rest ? owner : 0;
    }
    errno = saved_errno;
}

/* module_find waits for the loader's lock, which stays taken for ever in the child of a fork if
 * another thread had it. From 2.35 on, glibc can answer without. */
static bool find_module(const char *frame, Module *module) {
#ifdef DLFO_EH_SEGMENT_TYPE
    struct dl_find_object found;
    if (_dl_find_object((void *)frame, &found) != 0)
        return false;
    *module = (Module){.path = found.dlfo_link_map->l_name,
                       .bias = found.dlfo_link_map->l_addr,
                       .segment = {found.dlfo_map_start, found.dlfo_map_end}};
    return true;
#else
    return module_find(frame, module);
#endif
}

static KnownModule identity_of(const Module *module) {
    uint64_t hash = 0;
    for (const char *at = module->path; *at; at++)
        hash = hash * 131 + (unsigned char)*at;
    return (KnownModule){module->segment, hash};
}

/* As for the reader, the latest module at an address counts. */
static bool is_known(KnownModule module) {
    for (size_t i = module_count; i-- > 0;)
        if (modules[i].code.start < module.code.end && module.code.start < modules[i].code.end)
            return memcmp(&modules[i], &module, sizeof module) == 0;
    return false;
}

/* The loader gives the main program no name, and a plug-in the one that it was opened by. Needs the
 * lock. */
static const char *full_path(const char *path) {
    static char full[PATH_MAX];
    if (*path == '\0') {
        ssize_t length = readlink("/proc/self/exe", full, sizeof full - 1);
        full[length > 0 ? length : 0] = '\0';
        return length > 0 ? full : program_invocation_name;
    }
    /* libc's getcwd may allocate. */
    if (*path == '/' || syscall(SYS_getcwd, full, sizeof full) <= 0)
        return path;
    size_t length = strlen(full);
    (void)snprintf(full + length, sizeof full - length, "/%s", path);
    return access(full, F_OK) == 0 ? full : path;
}

static void add_modules_of(const Origin *origin) {
    Module module = {0};
    for (size_t i = 0; i < origin->depth; i++) {
        if (span_contains(module.segment, origin->frames[i]) ||
            !find_module(origin->frames[i], &module))
            continue;
        KnownModule identity = identity_of(&module);
        lock_acquire(&lock);
        if (!is_known(identity) && ENSURE_TABLE(modules, MOST_MODULES)) {
            const char *path = full_path(module.path);
            recording_file_add(ENTRY_MODULE, &(ModuleEntry){module.segment, module.bias},
                               sizeof(ModuleEntry), path, strlen(path) + 1);
            module_count %= MOST_MODULES; /* those that are forgotten are added again */
            modules[module_count++] = identity;
        }
        lock_release(&lock);
    }
}

static SiteEntry *site_of(Origin *origin) {
    if (origin->recording != number_of_file) {
        uint32_t place = recording_file_add(ENTRY_SITE, &(SiteEntry){0}, sizeof(SiteEntry),
                                            origin->frames, origin->depth * sizeof *origin->frames);
        origin->place_in_recording = place ? place : site_for_the_rest;
        STORE(origin->recording, number_of_file);
    }
    return (SiteEntry *)((char *)recording_file_heading() + origin->place_in_recording);
}

/* Near the peak, and well above the last one. Once the program turns to freeing, this may be the
 * last chance. Call it with the lock; it drops that while it writes. */
static void consider_snapshot(bool may_be_last) {
    const Heading *heading = recording_file_heading();
    uint64_t live = heading->live;
    uint64_t start = now();
    bool is_near_peak = live >= heading->peak - heading->peak / 32;
    bool is_affordable =
        start >= next_snapshot_time || (may_be_last && live > 2 * live_at_snapshot);
    if (!is_near_peak || !is_affordable ||
        live < live_at_snapshot + live_at_snapshot / 10 + SMALLEST_SNAPSHOT)
        return;
    live_at_snapshot = live;
    lock_release(&lock);
    dump_snapshot_beside(recording_file_name());
    lock_acquire(&lock);
    next_snapshot_time = start + (now() - start) * SNAPSHOT_SHARE;
}

static void apply(Origin *origin, const double change[MEASURES]) {
    SiteEntry *site = site_of(origin);
    Heading *heading = recording_file_heading();
    if (site->peak_number != heading->peak_number) {
        site->at_peak = site->live;
        STORE_RELEASE(site->peak_number, heading->peak_number);
    }
    uint64_t bytes = (uint64_t)(int64_t)change[LIVE_BYTES];
    site->live += bytes;
    site->allocated += (uint64_t)change[ALLOCATED_BYTES];
    site->calls += change[ALLOCATED_OBJECTS];
    heading->live += bytes;
    note_moment(heading, false);
    if (heading->live > heading->peak) {
        heading->peak = heading->live;
        heading->peak_time = heading->latest_time;
        STORE_RELEASE(heading->peak_number, heading->peak_number + 1);
    }
}

void recording_count(Origin *origin, const double change[MEASURES]) {
    if (getpid() != owner)
        return;
    int saved_errno = errno;
    bool was_in_own_work = in_own_work();
    own_work_begin();
    if (LOAD(origin->recording) != number_of_file)
        add_modules_of(origin);
    lock_acquire(&lock);
    bool frees = change[LIVE_BYTES] < 0;
    double size = frees ? -change[LIVE_BYTES] : change[LIVE_BYTES];
    bool is_large = size > (double)max_size(recording_file_heading()->live / 8, MIB);
    if (frees && is_large)
        note_moment(recording_file_heading(), true);
    if (frees && !was_in_own_work)
        consider_snapshot(true);
    apply(origin, change);
    /* A large block has not been touched yet. */
    if (!frees && !is_large && !was_in_own_work)
        consider_snapshot(false);
    lock_release(&lock);
    own_work_end();
    errno = saved_errno;
}

void recording_finish(void) {
    if (getpid() != owner)
        return;
    lock_acquire(&lock);
    note_moment(recording_file_heading(), true);
    recording_file_heading()->has_exited = true;
    consider_snapshot(true);
    lock_release(&lock);
}
