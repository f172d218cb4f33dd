#include "io/path.h"
#include "process/retention.h"
#include "scripts/probe/commands.h"
#include "scripts/probe/remote.h"

#define CHOICE(value, ...) choice((size_t)(value), (const char *[]){__VA_ARGS__, NULL})

static const char *choice(size_t value, const char *const *words) {
    for (; value > 0 && *words; value--)
        words++;
    return *words ?: "?";
}

static void put_path(const char *name, const void *address) {
    OutputPath path;
    FETCH(path, address);
    if (!path.pattern)
        return;
    char text[PATH_MAX];
    (void)snprintf(text, min_size(path.length + 1, sizeof text), "%s", remote_text(path.pattern));
    put_text(name, text);
}

/* Those that are off by default are left out while they are. */
static void put_observers(void) {
    if (options.fill)
        put_text("MM_FILL", CHOICE(options.fill, "none", "zero", "junk"));
    if (options.check)
        put_text("MM_CHECK",
                 CHOICE(options.check, "off", "sample", "on", "mixed", "guard", "exact"));
    if (options.leaks)
        put_text("MM_LEAKS", CHOICE(options.leaks, "off", "on", "lost"));
    if (options.on_error)
        put_text("MM_ON_ERROR", CHOICE(options.on_error, "", "abort", "report"));
    if (options.stats)
        put_text("MM_STATS", "on");
    if (options.at_peak)
        put_text("MM_AT_PEAK", "on");
    if (options.signal)
        put_number("MM_SIGNAL", (size_t)options.signal);
    if (options.limit != NO_LIMIT)
        put_number("MM_LIMIT", options.limit);
    if (options.fail_at)
        put_number("MM_FAIL", options.fail_at);
    if (options.sampling)
        put_number("MM_SAMPLE", options.sampling);
    put_path("MM_PROFILE", beacon.bearings.profile_path);
    put_path("MM_RECORD", beacon.bearings.recording_path);
    put_path("MM_SNAPSHOT", beacon.bearings.snapshot_path);
}

void put_settings(void) {
    put_text("release", remote_text(beacon.release));
    if (beacon.other_malloc)
        put_text("other_malloc", remote_text(beacon.other_malloc));
    put_text("MM_MODE", options.core_mode ? "core" : "fast");
    put_text("MM_FIT", options.best_fit ? "best" : "first");
    if (options.retain == RETAIN_AUTOMATIC)
        put_text("MM_RETAIN", "auto");
    else
        put_number("MM_RETAIN", options.retain);
    if (options.retain == RETAIN_AUTOMATIC && trim_threshold == NEVER_TRIM)
        put_text("M_TRIM_THRESHOLD", "-1");
    else if (options.retain == RETAIN_AUTOMATIC && trim_threshold != NO_TRIM_THRESHOLD)
        put_number("M_TRIM_THRESHOLD", trim_threshold);
    put_text("MM_BACKGROUND", options.background ? "on" : "off");
    put_text("MM_HUGE_PAGES", CHOICE(options.huge_pages, "off", "on", "all"));
    put_text("MM_MEMBARRIER", options.membarrier ? "on" : "off");
    put_observers();
}
