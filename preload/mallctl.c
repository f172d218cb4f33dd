/* jemalloc's mallctl, for what programs commonly ask. The real library answers the rest.
 *
 * mallctlnametomib, mallctlbymib and malloc_stats_print are not exported: RocksDB and folly take
 * the whole set to mean that they can make arenas. */
#include <errno.h>
#include <string.h>

#include "entry/calls.h"
#include "entry/lifecycle.h"
#include "mm.h"
#include "page_heap/mapped.h"
#include "preload/real_jemalloc.h"
#include "process/usage.h"

JEMALLOC_NAME Mallctl mallctl;

typedef struct Query {
    void *old;
    size_t *old_size;
    void *new;
    size_t new_size;
} Query;

static int answer(Query query, const void *value, size_t size) {
    if (!query.old || !query.old_size)
        return 0;
    bool is_right_size = *query.old_size == size;
    *query.old_size = min_size(*query.old_size, size);
    memcpy(query.old, value, *query.old_size);
    return is_right_size ? 0 : EINVAL;
}

static int answer_read_only(Query query, const void *value, size_t size) {
    return query.new || query.new_size > 0 ? EPERM : answer(query, value, size);
}

/* In jemalloc's order: each includes the one before. */
static const char statistics[][16] = {"stats.allocated", "stats.active", "stats.resident",
                                      "stats.mapped"};

static int answer_statistic(Query query, size_t which, Mallctl *real) {
    started_route();
    Usage usage = usage_now();
    size_t figures[] = {usage.live_bytes, excess(usage.dirty_bytes, usage.idle_bytes),
                        usage.dirty_bytes, usage.mapped_bytes};
    size_t bytes = 0;
    if (real)
        real(statistics[which], &bytes, &(size_t){sizeof bytes}, NULL, 0);
    size_t own = 0;
    for (size_t i = 0; i <= which; i++)
        own = max_size(own, figures[i]);
    bytes += own;
    return answer_read_only(query, &bytes, sizeof bytes);
}

static bool is_purge(const char *name) {
    const char *number =
        strncmp(name, "arena.", strlen("arena.")) == 0 ? name + strlen("arena.") : "";
    size_t digits = strspn(number, "0123456789");
    return digits > 0 && strcmp(number + digits, ".purge") == 0;
}

/* The real library would crash on a block that is not its own. */
static bool asks_about_own_block(const char *name, Query query) {
    bool takes_blocks = strcmp(name, "arenas.lookup") == 0 ||
                        strcmp(name, "experimental.utilization.query") == 0 ||
                        strcmp(name, "experimental.utilization.batch_query") == 0;
    for (size_t i = 0; takes_blocks && query.new &&i < query.new_size / sizeof(void *); i++)
        if (!real_jemalloc_owns(((void **)query.new)[i]))
            return true;
    return false;
}

/* What programs ask first, and seldom check: MariaDB prints the version, whatever the result. */
static int answer_alone(const char *name, Query query) {
    static uint64_t epoch;
    if (strcmp(name, "version") == 0)
        return answer_read_only(query, &(const char *){"0.0.0-libmm-" MM_VERSION}, sizeof(char *));
    if (strcmp(name, "arenas.narenas") == 0)
        return answer_read_only(query, &(unsigned){1}, sizeof(unsigned));
    if (strcmp(name, "opt.prof") == 0)
        return answer_read_only(query, &(bool){false}, sizeof(bool));
    if (strcmp(name, "opt.lg_chunk") == 0) /* TokuDB does not start without it */
        return answer_read_only(query, &(size_t){floor_log2(SMALLEST_MAPPED)}, sizeof(size_t));
    if (strcmp(name, "epoch") != 0)
        return ENOENT;
    if (query.new &&query.new_size != sizeof epoch)
        return EINVAL;
    return answer(query, &(uint64_t){ATOMIC_ADD(epoch, query.new != NULL)}, sizeof epoch);
}

int mallctl(const char *name, void *old, size_t *old_size, void *new, size_t new_size) {
    Query query = {old, old_size, new, new_size};
    Mallctl *real = real_jemalloc_find(__builtin_return_address(0));
    for (size_t which = 0; which < COUNT_OF(statistics); which++)
        if (strcmp(name, statistics[which]) == 0)
            return answer_statistic(query, which, real);
    if (is_purge(name)) {
        call_malloc_trim(STANDARD_CALLER);
        return real ? real(name, old, old_size, new, new_size) : 0;
    }
    if (real && asks_about_own_block(name, query))
        return EINVAL;
    return real ? real(name, old, old_size, new, new_size) : answer_alone(name, query);
}
