#include "observers/recording.h"

#include <errno.h>
#include <unistd.h>

#include "base/lock.h"
#include "memory/ledger.h"
#include "observers/dump.h"
#include "observers/recording_file.h"
#include "observers/recording_modules.h"
#include "observers/timeline.h"
#include "traces/own_work.h"

/* Snapshots may take one part in so many of the time. Besides, there is one whenever the heap has
 * grown so many times, since a program may be killed at any moment. */
#define SNAPSHOT_SHARE 1000
#define GROWTH_FOR_SNAPSHOT 4
#define SMALLEST_SNAPSHOT (256 * KIB)

/* An estimate, and the variance of its error. */
typedef struct Estimate {
    double value;
    double variance;
} Estimate;

/* Copying every site at each new peak would be slow. Instead a site notes its live bytes before
 * their first change after a peak. */
typedef struct SiteEntry {
    uint64_t peak_number; /* if that is not the latest, `live` is the figure at the peak too */
    Estimate at_peak;
    Estimate live;
    Estimate allocated;
    Estimate calls;
    double live_blocks;
    double coarsest; /* the most variance that a sample has had for each byte of its weight */
    History history;
} SiteEntry;

static Lock lock;
static pid_t owner; /* of the file, or 0 */
static uint32_t
    era; /* 0 without a recording; a child of _Fork must not write into its parent's file */
static uint32_t number_of_file;
static uint32_t site_for_the_rest;
static bool has_private_heaps; /* the ledger counts libmm's own records with them */
static uint64_t next_snapshot_time;

uint16_t recording_number(void) {
    return (uint16_t)LOAD(number_of_file);
}

static bool begin(bool is_open) {
    STORE(number_of_file, number_of_file + 1);
    recording_modules_forget();
    next_snapshot_time = 0;
    if (is_open)
        timeline_start(recording_file_heading());
    site_for_the_rest =
        is_open ? recording_file_add(ENTRY_SITE, &(SiteEntry){0}, sizeof(SiteEntry), "", 0) : 0;
    /* Last, because an earlier fork handler may have started a thread. */
    STORE_RELEASE(era, site_for_the_rest ? lock_current_era() : 0);
    return site_for_the_rest != 0;
}

void recording_start(void) {
    int saved_errno = errno;
    owner = getpid();
    if (!begin(recording_file_open()))
        owner = 0;
    errno = saved_errno;
}

bool recording_start_in_memory(void) {
    lock_acquire(&lock);
    bool has_begun = begin(recording_file_open_in_memory());
    lock_release(&lock);
    return has_begun;
}

void recording_discard(void) {
    lock_acquire(&lock);
    STORE_RELEASE(era, 0);
    recording_file_close();
    lock_release(&lock);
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

static bool is_near_peak(uint64_t live) {
    uint64_t peak = recording_file_heading()->peak;
    return live >= peak - peak / 32;
}

/* Near the peak, and well above the last one. The free that leaves the peak may be the last chance.
 * Call it with the lock; it drops that while it writes. */
static void consider_snapshot(bool may_be_last) {
    uint64_t live = recording_file_heading()->live;
    uint64_t live_at_snapshot = recording_file_heading()->live_at_snapshot;
    uint64_t start = timeline_now();
    uint64_t wanted = start >= next_snapshot_time ? live_at_snapshot + live_at_snapshot / 10
                      : may_be_last               ? live_at_snapshot + live_at_snapshot / 2
                                                  : live_at_snapshot * GROWTH_FOR_SNAPSHOT;
    if (!owner || !is_near_peak(live) || live < wanted + SMALLEST_SNAPSHOT)
        return;
    recording_file_heading()->live_at_snapshot = live;
    lock_release(&lock);
    dump_snapshot_beside(recording_file_name());
    lock_acquire(&lock);
    next_snapshot_time = start + (timeline_now() - start) * SNAPSHOT_SHARE;
}

void recording_note_private_heap(void) {
    STORE(has_private_heaps, true);
}

static void note_private_heaps(Heading *heading) {
    if (!LOAD(has_private_heaps))
        return;
    size_t at_peak = excess(LOAD(ledger.peak_any_use), LOAD(ledger.peak_use));
    heading->private_peak =
        max_size(heading->private_peak, max_size(at_peak, ledger_total(USED_PRIVATELY)));
}

/* A sample stands for so many blocks because each was chosen with a chance of one in so many. */
static void add_sample(Estimate *estimate, double change, double blocks) {
    estimate->value += change;
    estimate->variance += change * (change < 0 ? -change : change) * (1 - 1 / blocks);
}

/* The variance of all allocations and of all frees, which is what a change between two moments may
 * have met. */
static SitePoint point_of(const SiteEntry *site) {
    return (SitePoint){(float)site->live.value,
                       (float)(2 * site->allocated.variance - site->live.variance)};
}

static void apply(Origin *origin, const double change[MEASURES]) {
    SiteEntry *site = site_of(origin);
    Heading *heading = recording_file_heading();
    if (site->peak_number != heading->peak_number) {
        site->at_peak = site->live;
        STORE_RELEASE(site->peak_number, heading->peak_number);
    }
    SitePoint before = point_of(site);
    double blocks = change[LIVE_OBJECTS] < 0 ? -change[LIVE_OBJECTS] : change[LIVE_OBJECTS];
    add_sample(&site->live, change[LIVE_BYTES], blocks);
    add_sample(&site->allocated, change[ALLOCATED_BYTES], blocks);
    add_sample(&site->calls, change[ALLOCATED_OBJECTS], blocks);
    site->live_blocks += change[LIVE_OBJECTS];
    double coarseness = change[ALLOCATED_BYTES] * (1 - 1 / blocks);
    site->coarsest = coarseness > site->coarsest ? coarseness : site->coarsest;
    heading->live += (uint64_t)(int64_t)change[LIVE_BYTES];
    timeline_note(heading, false);
    timeline_note_site(heading, &site->history, before, point_of(site));
    note_private_heaps(heading);
    if (heading->live > heading->peak) {
        heading->peak = heading->live;
        heading->peak_time = heading->latest_time;
        STORE_RELEASE(heading->peak_number, heading->peak_number + 1);
    }
}

/* Needs the lock. */
static void count(Origin *origin, const double change[MEASURES], bool was_in_own_work) {
    bool frees = change[LIVE_BYTES] < 0;
    double size = frees ? -change[LIVE_BYTES] : change[LIVE_BYTES];
    bool is_large = size > (double)max_size(recording_file_heading()->live / 8, MIB);
    /* Only at its free is a large block sure to have been touched. */
    if (frees && is_large)
        timeline_note(recording_file_heading(), true);
    if (frees && !was_in_own_work)
        consider_snapshot(!is_near_peak(excess(recording_file_heading()->live, (size_t)size)));
    apply(origin, change);
    /* A large block has not been touched yet. */
    if (!frees && !is_large && !was_in_own_work)
        consider_snapshot(false);
}

static bool is_current(uint16_t number) {
    return LOAD_ACQUIRE(era) == lock_current_era() && number == recording_number();
}

void recording_count(Origin *origin, uint16_t number, const double change[MEASURES]) {
    if (!is_current(number))
        return;
    int saved_errno = errno;
    bool was_in_own_work = in_own_work();
    own_work_begin();
    if (LOAD(origin->recording) != LOAD(number_of_file))
        recording_modules_add(origin, &lock);
    lock_acquire(&lock);
    if (is_current(number))
        count(origin, change, was_in_own_work);
    lock_release(&lock);
    own_work_end();
    errno = saved_errno;
}

/* A child of vfork has its parent's era, and its end is not the parent's. */
void recording_finish(void) {
    if (getpid() != owner)
        return;
    lock_acquire(&lock);
    timeline_note(recording_file_heading(), true);
    note_private_heaps(recording_file_heading());
    recording_file_heading()->has_exited = true;
    consider_snapshot(true);
    lock_release(&lock);
}
