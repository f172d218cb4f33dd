#include "checks/checker.h"

#include <errno.h>

#include "checks/careful.h"
#include "checks/families.h"
#include "checks/findings.h"
#include "checks/guarding.h"
#include "checks/guards.h"
#include "checks/stacks.h"
#include "checks/trap.h"
#include "process/resize.h"
#include "traces/generation.h"
#include "traces/own_work.h"

/* Moving a block this large at each small step of its growth would take quadratic time. */
#define SMALLEST_GROWN_IN_PLACE (64 * KIB)

static THREAD_LOCAL int ignoring_depth;

static bool may_have_zones(const void *p) {
    return options_check_every_block() || (options.check && guards_hold(p));
}

static bool creeps(size_t old_size, size_t size) {
    return old_size >= SMALLEST_GROWN_IN_PLACE && size > old_size && size - old_size < old_size / 8;
}

static void blame(const Known *block, const char *changed, const Origin *noticed) {
    if (changed) {
        findings_report_write(block, changed, noticed);
        fault_defer(FAULT_REPORTED, changed);
    }
}

/* Returns whether there was any. */
static bool release_oldest(bool all) {
    /* Other threads may go on adding for ever. */
    size_t most = all ? quarantine_count() : SIZE_MAX;
    size_t released = 0;
    for (Known oldest; released < most && quarantine_take(&oldest, all); released++) {
        blame(&oldest, shape_check_freed(&oldest.record), NULL);
        shape_release(&oldest.record);
    }
    return released > 0;
}

static void *allocate_bare(const Request *request, const Found *old, bool avoids_cache) {
    return old            ? resize_allocate(*old, request, avoids_cache)
           : avoids_cache ? process_allocate_block(request)
                          : process_allocate(request);
}

/* `guard_alignment` is 0 for no guard. */
static void place(Record *record, const Request *request, const Found *old,
                  size_t guard_alignment) {
    size_t slack = old && creeps(old->usable, request->size) ? old->usable / 4 : 0;
    if (guard_alignment > 0 && slack == 0)
        shape_make_guarded(record, guard_alignment);
    if (!record->address && options_check_every_block()) {
        record->shape = SHAPE_ZONED;
        record->address = shape_make_zoned(request, slack) ?: shape_make_zoned(request, 0);
    }
}

void *checked_allocate(const Request *request, const Found *old, bool avoids_cache, Trace *trace) {
    bool is_sampled = options.check == CHECK_SAMPLE && guarding_samples();
    if (!is_sampled && !options_trace_every_block())
        return allocate_bare(request, old, avoids_cache);
    int saved_errno = errno;
    trap_unblock();
    Record record = {.size = request->size,
                     .origin = trace_origin(trace),
                     .generation = generation,
                     .alignment_shift = floor_log2(request->alignment),
                     .is_ignored = checked_ignores_now()};
    bool wants_guard = is_sampled || guarding_chooses(request->size, record.origin);
    size_t guard_alignment = wants_guard ? guarding_alignment(request, trace) : 0;
    origin_count_block(record.origin);
    place(&record, request, old, guard_alignment);
    if (!record.address && options_check_every_block() && kernel_fits_in_ram(request->size) &&
        release_oldest(true))
        place(&record, request, old, guard_alignment);
    if (!record.address && !options_check_every_block()) {
        record.shape = SHAPE_BARE;
        record.address = allocate_bare(request, old, avoids_cache);
    }
    if (options.leaks)
        stacks_note_allocating_thread(record.origin);
    bool is_wanted = record.address && (record.shape != SHAPE_BARE || options.leaks);
    if (is_wanted && !registry_add(&record) && record.shape != SHAPE_BARE) {
        shape_poison(&(Known){record, record.origin});
        shape_release(&record);
        record.address = NULL;
    }
    errno = saved_errno;
    return record.address;
}

Found checked_find(const void *p) {
    Record record = may_have_zones(p) ? registry_find(p) : (Record){0};
    return record.address ? (Found){TIER_BLOCK, false, record.size} : process_find(p);
}

/* Only mm-check can tell afterwards whether a library has operators of its own. */
static void check_family(const Known *block, const Trace *freeing) {
    const char *allocator = block->record.origin->function;
    if (!options.is_under_tool || !allocator || in_own_work())
        return;
    if (family_of(allocator) != family_of(freeing->function))
        findings_report_mismatch(block, freeing->origin, 0);
    else if (freeing->claimed_size && freeing->claimed_size != block->record.size)
        findings_report_mismatch(block, freeing->origin, freeing->claimed_size);
}

Fault checked_free(void *p, Trace *trace) {
    Known block = {options.leaks || may_have_zones(p) ? registry_remove(p) : (Record){0}, NULL};
    if (!block.record.address || block.record.shape == SHAPE_BARE)
        return process_free(p);
    int saved_errno = errno;
    trap_unblock();
    const Origin *origin = trace_origin(trace);
    check_family(&block, trace);
    blame(&block, shape_check_zones(&block.record), origin);
    block.freed_by = origin;
    shape_poison(&block);
    if (!quarantine_add(&block))
        shape_release(&block.record);
    release_oldest(false);
    errno = saved_errno;
    return FAULT_NONE;
}

/* Under the lock, a scan for leaks sees the block either as it was or as it becomes. */
void *checked_resize_in_place(void *p, Found found, size_t size, Trace *trace) {
    bool has_zones = may_have_zones(p);
    if (!has_zones && !options.leaks)
        return resize_in_place(p, found, size);
    if (has_zones && !creeps(found.usable, size))
        return NULL;
    Origin *origin = trace_origin(trace);
    BlockTable *table = registry_lock();
    Known before = {table_remove(table, p), NULL};
    Record record = before.record;
    const char *changed = shape_check_zones(&record);
    char *resized = !has_zones ? resize_in_place(p, found, size)
                    : record.shape == SHAPE_ZONED && shape_enlarge(&record, size) ? p
                                                                                  : NULL;
    if (resized && record.address) {
        record.address = resized;
        record.size = size;
        record.origin = origin;
        record.generation = generation;
        origin_count_block(origin);
        traffic_count_free(&before.record);
        traffic_count_allocation(&record);
    }
    if (record.address)
        table_insert(table, &record);
    registry_unlock();
    blame(&before, changed, origin);
    return resized;
}

void checked_ignore_block(const void *p) {
    Record block = registry_find(p);
    if (!block.address)
        block = registry_nearest(p).record;
    bool holds = p == block.address || (uintptr_t)p - (uintptr_t)block.address < block.size;
    BlockTable *table = registry_lock();
    Record *record = p && holds ? table_find(table, block.address) : NULL;
    if (record)
        record->is_ignored = true;
    registry_unlock();
}

bool checked_ignores_now(void) {
    return ignoring_depth > 0;
}

void checked_ignore_from_now(bool ignores) {
    ignoring_depth += ignores ? 1 : -(ignoring_depth > 0);
}

typedef struct Sweep {
    const BlockTable *table;
    size_t next;
    Known block;
    const char *changed;
} Sweep;

static void find_damage(void *argument) {
    Sweep *sweep = argument;
    while (!sweep->changed && sweep->next < sweep->table->capacity) {
        sweep->block.record = sweep->table->records[sweep->next++];
        COMPILER_FENCE();
        if (sweep->block.record.address)
            sweep->changed = shape_check_zones(&sweep->block.record);
    }
}

void checked_verify_all(void) {
    Sweep sweep = {0};
    do {
        sweep.table = registry_lock();
        sweep.changed = NULL;
        /* The program may have protected a page that a zone is on. */
        careful_begin();
        while (!careful_try(find_damage, &sweep)) {
        }
        careful_end();
        registry_unlock();
        blame(&sweep.block, sweep.changed, NULL);
    } while (sweep.changed);
    release_oldest(true);
}
