#include "observers/timeline.h"

#include <string.h>
#include <time.h>

#include "observers/rss.h"

#define FIRST_STEP 1000000

/* Reading the RSS at every step would take about 1% of a short run. A reading serves for one part
 * in so many of the time so far, within limits, or until the live bytes pass it or drop. */
#define READING_SHARE 8
#define NEWEST_READING (4 * FIRST_STEP)
#define OLDEST_READING (100 * FIRST_STEP)

static struct {
    uint64_t time;
    uint64_t live;
    uint64_t rss;
} reading;
static uint64_t live_before;

uint64_t timeline_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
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

static bool is_reading_stale(const Heading *heading) {
    uint64_t life = clamp_size(reading.time / READING_SHARE, NEWEST_READING, OLDEST_READING);
    return heading->latest_time - reading.time >= life ||
           excess(reading.live, heading->live) > max_size(reading.rss / READING_SHARE, MIB) ||
           heading->live > max_size(reading.rss, reading.live + reading.live / READING_SHARE);
}

void timeline_start(Heading *heading) {
    heading->start_time = timeline_now();
    heading->step = FIRST_STEP;
    reading.time = reading.live = reading.rss = live_before = 0;
}

void timeline_note(Heading *heading, bool wants_rss) {
    heading->latest_time = timeline_now() - heading->start_time;
    while (heading->latest_time / heading->step >= TIMELINE_POINTS)
        halve_timeline(heading);
    Point *point = &heading->points[heading->latest_time / heading->step];
    if (wants_rss || (point->rss == 0 && is_reading_stale(heading))) {
        reading.time = heading->latest_time;
        /* The block that is being freed is still resident. */
        reading.live = max_size(heading->live, live_before);
        /* A tool that reads the memory takes the RSS itself. */
        reading.rss = max_size(*recording_file_name() ? rss_read().all : 0, 1);
    }
    point->rss = max_size(point->rss, reading.rss);
    point->most_live = max_size(point->most_live, heading->live);
    point->last_live = live_before = heading->live;
}

void timeline_note_site(const Heading *heading, History *history, SitePoint before, SitePoint now) {
    uint64_t step = heading->step * (TIMELINE_POINTS / HISTORY_POINTS);
    for (; history->filled > 0 && history->step < step; history->step *= 2) {
        for (size_t i = 0; 2 * i < history->filled; i++)
            history->points[i] = history->points[min_size(2 * i + 1, history->filled - 1)];
        history->filled = (history->filled + 1) / 2;
    }
    history->step = step;
    size_t latest = heading->latest_time / step;
    for (size_t i = history->filled; i < latest; i++)
        history->points[i] = before;
    history->points[latest] = now;
    history->filled = latest + 1;
}
