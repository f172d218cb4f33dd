#include "core/retention.h"

#include <time.h>

#include "core/growth.h"
#include "core/registry.h"
#include "memory/huge_pages.h"
#include "memory/kernel.h"

/* The automatic bound is 64 MiB or half the used bytes. The caches and a margin, for slots on
 * stacks and for batches not yet reported, come out of it; idle pages may have the rest. */
#define AUTOMATIC_BOUND (64 * MIB)
#define CACHE_BUDGET (24 * MIB)
#define LEAST_MARGIN (8 * MIB)

/* Enough for a loop over a few buffers to make no system calls. */
#define IDLE_FLOOR (16 * MIB)

/* Idle memory that may stand by while the process grows to a new peak. */
#define SPARE_FLOOR (1 * MIB)

/* Smaller holes are not worth breaking up a huge page for, except to keep the bound. */
#define LARGE_HOLE (128 * KIB)

/* What refaults have earned halves in this many seconds. */
#define EARNED_HALF_LIFE 10

/* Shared counters are contended, so a heap reports only changes of this size. */
#define ARENA_BATCH (256 * KIB)
#define PRIVATE_BATCH (32 * KIB)

Totals totals;

/* Released memory that was soon needed again earns the right to keep as much more. */
static size_t earned;
static size_t earned_at;

static size_t dirty_peak;
static size_t bound_override; /* 1 + the bound, once mallopt has set one */

static size_t bound(void) {
    size_t override = LOAD(bound_override);
    return override ? override - 1 : options.retain;
}

void retention_set_bound(size_t bytes) {
    STORE(bound_override, bytes + 1);
}

size_t retention_cache_budget(void) {
    return bound() == RETAIN_AUTOMATIC ? CACHE_BUDGET : min_size(bound() / 8, CACHE_BUDGET);
}

static size_t total_used(void) {
    return LOAD(totals.used) + LOAD(totals.privately_used);
}

static size_t idle_ceiling(void) {
    size_t all =
        bound() == RETAIN_AUTOMATIC ? max_size(AUTOMATIC_BOUND, total_used() / 2) : bound();
    size_t margin = max_size(all / 12, min_size(all / 4, LEAST_MARGIN));
    return excess(all - margin, LOAD(totals.cache_allowances));
}

static size_t idle_limit(void) {
    if (bound() != RETAIN_AUTOMATIC)
        return idle_ceiling();
    return min_size(IDLE_FLOOR + total_used() / 2 + LOAD(earned), idle_ceiling());
}

/* Whoever sets a bound has asked for that much to be kept. */
static size_t spare_at_peak(void) {
    if (bound() != RETAIN_AUTOMATIC)
        return idle_ceiling();
    return SPARE_FLOOR + total_used() / 32 + LOAD(earned);
}

/* Racing updates may lose one another; this is only a heuristic. */
static void earn(size_t refaulted) {
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    size_t period = (size_t)now.tv_sec / EARNED_HALF_LIFE;
    size_t kept = LOAD(earned) >> min_size(period - LOAD(earned_at), 63);
    STORE(earned_at, period);
    STORE(earned, min_size(kept + refaulted, idle_ceiling()));
}

static void add_used(size_t change) {
    raise_to(&totals.peak_used, ATOMIC_ADD(totals.used, change));
}

static bool is_private(const Heap *heap) {
    return heap->id == PRIVATE_HEAP_ID;
}

static void publish(Heap *heap) {
    const HeapCounts *now = &heap->counts;
    const HeapCounts *before = &heap->published;
    if (is_private(heap))
        ATOMIC_ADD(totals.privately_used, now->used - before->used);
    else
        add_used(now->used - before->used);
    heap->most_used = max_size(heap->most_used, now->used);
    ATOMIC_ADD(totals.idle, now->pages.idle - before->pages.idle);
    if (now->pages.dirty != before->pages.dirty)
        ATOMIC_ADD(totals.dirty, now->pages.dirty - before->pages.dirty);
    if (now->pages.refaulted != before->pages.refaulted)
        earn(now->pages.refaulted - before->pages.refaulted);
    heap->published = *now;
}

static bool differ_by(size_t a, size_t b, size_t amount) {
    return a - b + amount > 2 * amount;
}

static bool is_worth_publishing(const Heap *heap) {
    /* An arena reports each new high of its own, so that the statistics miss no peak. */
    if (!is_private(heap) && heap->counts.used > heap->most_used)
        return true;
    size_t batch = is_private(heap) ? PRIVATE_BATCH : ARENA_BATCH;
    batch = min_size(batch, bound() / 64);
    return differ_by(heap->counts.pages.idle, heap->published.pages.idle, batch) ||
           differ_by(heap->counts.used, heap->published.used, batch);
}

static size_t release_from(Heap *heap, size_t wanted, size_t grain) {
    size_t released = 0;
    for (unsigned i = heap->region_count; i-- > 0 && released < wanted;)
        released += page_map_release(&heap->regions[i].pages, wanted - released, grain);
    return released;
}

typedef struct Release {
    size_t target; /* for the total of idle bytes */
    size_t grain;
} Release;

static void release_towards_target(Heap *heap, void *context) {
    const Release *release = context;
    if (LOAD(totals.idle) <= release->target)
        return;
    bool held = heap_lock(heap);
    publish(heap);
    if (release_from(heap, excess(LOAD(totals.idle), release->target), release->grain) > 0) {
        growth_retreat(heap);
        publish(heap);
    }
    heap_unlock(heap, held);
}

/* Whole huge pages go first: they are by far the cheapest to get back. Small holes go last and
 * sparingly, since they often merge into large ones soon. */
static COLD void release_down_to(size_t limit) {
    earn(0);
    registry_each(release_towards_target, &(Release){limit - limit / 16, HUGE_PAGE_SIZE});
    if (LOAD(totals.idle) <= limit - limit / 32)
        return;
    registry_each(release_towards_target, &(Release){limit - limit / 16, page_size});
}

static COLD void shed_down_to(size_t target) {
    registry_each(release_towards_target, &(Release){target, HUGE_PAGE_SIZE});
    registry_each(release_towards_target, &(Release){target, LARGE_HOLE});
}

static void enforce_bounds(void) {
    size_t limit = idle_limit();
    if (LOAD(totals.idle) > limit)
        release_down_to(limit);

    /* Set no new peak while memory lies idle in other heaps, or in holes that were too small. */
    size_t peak = LOAD(dirty_peak);
    size_t rise = excess(LOAD(totals.dirty), peak);
    if (rise > ARENA_BATCH + peak / 128) {
        size_t idle = LOAD(totals.idle);
        if (idle > spare_at_peak())
            shed_down_to(max_size(spare_at_peak(), excess(idle, rise)));
        raise_to(&dirty_peak, LOAD(totals.dirty));
    }
}

void retention_unlock(Heap *heap, bool held) {
    bool reports = !(heap->flags & HEAP_FIXED) && is_worth_publishing(heap);
    if (reports && bound() == 0) {
        growth_retreat(heap);
        if (release_from(heap, SIZE_MAX / 2, page_size) > 0)
            growth_retreat(heap);
    }
    if (reports)
        publish(heap);
    heap_unlock(heap, held);
    if (reports)
        enforce_bounds();
}

void retention_count_mapping(size_t old_size, size_t size) {
    add_used(size - old_size);
    ATOMIC_ADD(totals.dirty, size - old_size);
    enforce_bounds();
}

static void trim_heap(Heap *heap, void *context) {
    size_t *released = context;
    bool held = heap_lock(heap);
    size_t dirty = heap->counts.pages.dirty;
    growth_trim(heap);
    release_from(heap, SIZE_MAX / 2, page_size);
    *released += excess(dirty, heap->counts.pages.dirty);
    publish(heap);
    heap_unlock(heap, held);
}

size_t retention_trim(void) {
    size_t released = 0;
    registry_each(trim_heap, &released);
    return released;
}

void retention_abandon(Heap *heap) {
    bool held = heap_lock(heap);
    growth_abandon(heap);
    publish(heap);
    heap_unlock(heap, held);
    enforce_bounds();
}
