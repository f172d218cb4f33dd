#include "entry/introspection.h"

#include <errno.h>
#include <limits.h>

#include "entry/lifecycle.h"
#include "io/log.h"
#include "observers/stats.h"
#include "page_heap/mapped.h"
#include "process/retention.h"
#include "slabs/arena.h"

struct mallinfo2 introspect_mallinfo2(void) {
    started_route();
    Usage usage = usage_now();
    size_t in_arenas = usage.mapped_bytes - usage.mapped_block_bytes;
    size_t live_in_arenas = min_size(usage.live_bytes - usage.mapped_block_bytes, in_arenas);
    return (struct mallinfo2){
        .arena = in_arenas,
        .ordblks = usage.holes,
        .hblks = usage.mapped_blocks,
        .hblkhd = usage.mapped_block_bytes,
        .fsmblks = usage.cached_bytes,
        .uordblks = live_in_arenas,
        .fordblks = in_arenas - live_in_arenas,
        .keepcost = usage.idle_bytes,
    };
}

static int narrow(size_t value) {
    return (int)min_size(value, INT_MAX);
}

struct mallinfo introspect_mallinfo(void) {
    struct mallinfo2 wide = introspect_mallinfo2();
    return (struct mallinfo){
        .arena = narrow(wide.arena),
        .ordblks = narrow(wide.ordblks),
        .hblks = narrow(wide.hblks),
        .hblkhd = narrow(wide.hblkhd),
        .fsmblks = narrow(wide.fsmblks),
        .uordblks = narrow(wide.uordblks),
        .fordblks = narrow(wide.fordblks),
        .keepcost = narrow(wide.keepcost),
    };
}

/* Scripts read glibc's words, and programs capture them by replacing the stream. */
void introspect_print_stats(void) {
    struct mallinfo2 info = introspect_mallinfo2();
    Destination destination = log_open();
    Writer writer = {.fd = destination.fd,
                     .stream = destination.is_file ? NULL
                               : log_uses_stdout   ? stdout
                                                   : stderr};
    writer_print(&writer,
                 "Arena 0:\nsystem bytes     = %10zu\nin use bytes     = %10zu\n"
                 "Total (incl. mmap):\nsystem bytes     = %10zu\nin use bytes     = %10zu\n"
                 "max mmap regions = %10zu\nmax mmap bytes   = %10zu\n",
                 info.arena, info.uordblks, info.arena + info.hblkhd, info.uordblks + info.hblkhd,
                 LOAD(mapped_totals.most_blocks), LOAD(mapped_totals.most_bytes));
    stats_print(&writer);
    writer_flush(&writer);
    log_close(destination);
}

int introspect_print_xml(int flags, FILE *stream) {
    if (flags != 0 || !stream) {
        errno = EINVAL;
        return -1;
    }
    started_route();
    Statistics stats = stats_gather();
    const Usage *usage = &stats.usage;
    Writer writer = {.stream = stream};
    writer_print(&writer,
                 "<malloc version=\"1\" allocator=\"libmm\">\n"
                 "<total type=\"live\" count=\"%zu\" size=\"%zu\"/>\n"
                 "<total type=\"rest\" count=\"%zu\" size=\"%zu\"/>\n"
                 "<total type=\"mmap\" count=\"%zu\" size=\"%zu\"/>\n"
                 "<system type=\"current\" size=\"%zu\"/>\n"
                 "<system type=\"max\" size=\"%zu\"/>\n"
                 "<system type=\"retained\" size=\"%zu\"/>\n"
                 "<aspace type=\"total\" size=\"%zu\"/>\n"
                 "</malloc>\n",
                 usage->live_blocks, usage->live_bytes, usage->holes,
                 excess(usage->mapped_bytes, usage->live_bytes), usage->mapped_blocks,
                 usage->mapped_block_bytes, usage->dirty_bytes,
                 max_size(stats.peak_bytes, usage->dirty_bytes), stats.retained_bytes,
                 usage->mapped_bytes);
    writer_flush(&writer);
    if (writer.error)
        errno = writer.error;
    return writer.error ? -1 : 0;
}

/* Like glibc, this accepts unknown settings. The environment wins over the program. */
int introspect_set_option(int setting, int value) {
    started_route();
    if (setting == M_ARENA_MAX && value > 0)
        arenas_set_limit((size_t)value);
    if (setting == M_MMAP_MAX)
        STORE(heaps_avoid_mappings, value == 0);
    if (setting == M_TRIM_THRESHOLD && LOAD(options.retain) == RETAIN_AUTOMATIC)
        retention_set_trim_threshold(value < 0 ? NEVER_TRIM : (size_t)value);
    return 1;
}
