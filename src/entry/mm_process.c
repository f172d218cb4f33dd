/* The mm_ functions for the process heap. */
#include <errno.h>
#include <string.h>

#include "entry/calls.h"
#include "entry/lifecycle.h"
#include "mm.h"
#include "observers/dump.h"
#include "observers/stats.h"
#include "process/survey.h"

EXPORT void *mm_malloc(size_t size) {
    return CALL_MALLOC(size, MM_CALLER);
}

EXPORT void *mm_calloc(size_t count, size_t size) {
    size = saturating_product(count, size);
    return CALL_CALLOC(size, MM_CALLER);
}

EXPORT void *mm_realloc(void *p, size_t size) {
    return CALL_REALLOC(p, size, MM_CALLER);
}

EXPORT void *mm_aligned_alloc(size_t alignment, size_t size) {
    return CALL_ALIGNED(alignment, size, MM_CALLER);
}

EXPORT void mm_free(void *p) {
    CALL_FREE(p, MM_CALLER);
}

EXPORT size_t mm_usable_size(const void *p) {
    return CALL_USABLE_SIZE(p, MM_CALLER);
}

EXPORT bool mm_owns(const void *p) {
    return call_owns(p);
}

EXPORT size_t mm_trim(void) {
    return call_trim(MM_CALLER);
}

EXPORT const char *mm_version(void) {
    return MM_VERSION;
}

EXPORT size_t mm_get_stats(mm_stats *stats, size_t size) {
    started_route();
    Statistics gathered = stats_gather();
    mm_stats known = {
        .live_bytes = gathered.usage.live_bytes,
        .peak_bytes = gathered.peak_bytes,
        .resident_bytes = survey_resident_bytes(),
        .retained_bytes = gathered.retained_bytes,
        .free_bytes = survey_free_bytes(NULL),
        .mapped_bytes = gathered.usage.mapped_bytes,
        .live_blocks = gathered.usage.live_blocks,
        .system_calls = gathered.system_calls,
    };
    finish_call(MM_CALLER);
    if (!stats)
        return 0;
    size_t filled = min_size(size, sizeof known);
    memset(stats, 0, size);
    memcpy(stats, &known, filled);
    return filled;
}

static int write_dump(DumpKind kind, const char *path) {
    started_route();
    int error = dump_on_request(kind, path);
    if (error)
        errno = error;
    return error ? -1 : 0;
}

EXPORT int mm_write_snapshot(const char *path) {
    return write_dump(DUMP_SNAPSHOT, path);
}

EXPORT int mm_write_profile(const char *path) {
    return write_dump(DUMP_PROFILE, path);
}
