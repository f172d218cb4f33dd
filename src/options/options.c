#include "options/options.h"

#include <errno.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "io/log.h"
#include "options/paths.h"

Options options;
DEFINE_OUTPUT_PATH(profile_path);
DEFINE_OUTPUT_PATH(snapshot_path);
DEFINE_OUTPUT_PATH(recording_path);

typedef struct Variable {
    const char *name;
    const char *accepts;
    bool (*read)(Text value); /* or one of the two below */
    bool *on;
    OutputPath *path;
} Variable;

static bool means_none(Text value) {
    bool on;
    return text_is(value, "none") || (parse_switch(value, &on) && !on);
}

static bool read_mode(Text value) {
    options.core_mode = text_is(value, "core");
    return options.core_mode || text_is(value, "fast");
}

static bool read_fit(Text value) {
    options.best_fit = text_is(value, "best");
    return options.best_fit || text_is(value, "first");
}

static bool read_fill(Text value) {
    if (text_is(value, "zero"))
        options.fill = FILL_ZERO;
    else if (text_is(value, "junk"))
        options.fill = FILL_JUNK;
    return options.fill != FILL_NONE || means_none(value);
}

static bool read_retain(Text value) {
    bool is_size = parse_size(value, &options.retain);
    options.retains_too_little = options.retain < LEAST_RETAINED_FOR_SLABS;
    return is_size || text_is(value, "auto") || text_is(value, "automatic");
}

static bool read_sampling(Text value) {
    size_t size = 0;
    bool is_possible = parse_size(value, &size) && size > 0 && size <= LONGEST_SAMPLING;
    options.sampling = is_possible ? size : 0;
    return is_possible || text_is(value, "auto");
}

static bool read_huge_pages(Text value) {
    bool on = true;
    bool is_switch = parse_switch(value, &on);
    options.huge_pages = text_is(value, "all") ? HUGE_PAGES_ALL
                         : on                  ? HUGE_PAGES_ON
                                               : HUGE_PAGES_OFF;
    return is_switch || options.huge_pages == HUGE_PAGES_ALL;
}

static bool read_check(Text value) {
    bool on = false;
    bool is_switch = parse_switch(value, &on);
    options.check = text_is(value, "guard")    ? CHECK_GUARD
                    : text_is(value, "exact")  ? CHECK_EXACT
                    : text_is(value, "mixed")  ? CHECK_MIXED
                    : text_is(value, "sample") ? CHECK_SAMPLE
                    : on                       ? CHECK_ON
                                               : CHECK_OFF;
    return is_switch || options.check != CHECK_OFF;
}

static bool read_leaks(Text value) {
    bool on = false;
    bool is_switch = parse_switch(value, &on);
    options.leaks = text_is(value, "lost") ? LEAKS_LOST : on ? LEAKS_ALL : LEAKS_OFF;
    return is_switch || options.leaks != LEAKS_OFF;
}

static bool read_on_error(Text value) {
    if (text_is(value, "abort"))
        options.on_error = ON_ERROR_ABORT;
    else if (text_is(value, "report"))
        options.on_error = ON_ERROR_REPORT;
    return options.on_error != ON_ERROR_BY_FAMILY;
}

static bool read_limit(Text value) {
    return parse_size(value, &options.limit) || means_none(value);
}

static bool read_fail(Text value) {
    bool later_too = value.start[value.length - 1] == '+';
    Text number = {value.start, value.length - later_too};
    if (!parse_count(number, &options.fail_at) || options.fail_at == 0)
        return !text_is(value, "0") && means_none(value);
    options.fail_later_too = later_too;
    return true;
}

static bool read_signal(Text value) {
    return parse_signal(value, &options.signal) || means_none(value);
}

#define A_SWITCH "on or off (also 1/0, yes/no, true/false)"
#define A_PATH "a path of less than 4,000 bytes"

/* MM_LOG comes first, so that complaints about the others go to it. */
static const Variable variables[] = {
    {"MM_LOG", A_PATH, .path = &log_path},
    {"MM_MODE", "fast or core", .read = read_mode},
    {"MM_FIT", "first or best", .read = read_fit},
    {"MM_FILL", "none, zero or junk", .read = read_fill},
    {"MM_RETAIN", "auto or a size, such as 0, 64k or 1.5G", .read = read_retain},
    {"MM_HUGE_PAGES", "all, " A_SWITCH, .read = read_huge_pages},
    {"MM_BACKGROUND", A_SWITCH, .on = &options.background},
    {"MM_MEMBARRIER", A_SWITCH, .on = &options.membarrier},
    {"MM_ON_ERROR", "abort or report", .read = read_on_error},
    {"MM_STATS", A_SWITCH, .on = &options.stats},
    {"MM_CHECK", "mixed, guard, exact, sample, " A_SWITCH, .read = read_check},
    {"MM_LEAKS", "lost, " A_SWITCH, .read = read_leaks},
    {"MM_PROFILE", A_PATH, .path = &profile_path},
    {"MM_RECORD", A_PATH, .path = &recording_path},
    {"MM_SAMPLE", "auto or a size from 1 to 256M, such as 4k", .read = read_sampling},
    {"MM_SNAPSHOT", A_PATH, .path = &snapshot_path},
    {"MM_AT_PEAK", A_SWITCH, .on = &options.at_peak},
    {"MM_SIGNAL", "a signal that can be caught, such as USR1, RTMIN+2 or 10", .read = read_signal},
    {"MM_LIMIT", "none or a size, such as 65536, 64M or 1.5G", .read = read_limit},
    {"MM_FAIL", "none, N or N+, where N counts from 1", .read = read_fail},
};

static bool read_path(const Variable *variable, Text value, char **entry) {
    bool is_log = variable->path == &log_path;
    log_uses_stdout |= is_log && text_is(value, "stdout");
    if (means_none(value) || (is_log && (text_is(value, "stderr") || log_uses_stdout)))
        return true;
    /* Whoever writes MM_PROFILE=1 does not want a file of that name. */
    bool on;
    return !parse_switch(value, &on) && path_adopt(variable->path, variable->name, value, entry);
}

static void read_variable(const Variable *variable, char **environment) {
    size_t length = strlen(variable->name);
    char **entry = environment;
    while (*entry && (strncmp(*entry, variable->name, length) != 0 || (*entry)[length] != '='))
        entry++;
    Text value = text_trimmed(*entry ? *entry + length + 1 : "");
    if (value.length == 0)
        return;
    bool understood = variable->read ? variable->read(value)
                      : variable->on ? parse_switch(value, variable->on)
                                     : read_path(variable, value, entry);
    if (!understood)
        log_message("%s=\"%.*s\" is ignored: it accepts %s", variable->name,
                    (int)min_size(value.length, 80), value.start, variable->accepts);
}

static bool has_our_prefix(const char *entry) {
    return entry[0] == 'M' && entry[1] == 'M' && entry[2] == '_';
}

static void drop_what_needs_call_stacks(void) {
    const char *names[] = {options.check ? "MM_CHECK" : NULL, options.leaks ? "MM_LEAKS" : NULL,
                           profile_path.pattern ? "MM_PROFILE" : NULL,
                           recording_path.pattern ? "MM_RECORD" : NULL};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (names[i])
            log_message("%s is ignored: it needs glibc, and this libmm is built for musl",
                        names[i]);
    options.check = CHECK_OFF;
    options.leaks = LEAKS_OFF;
    profile_path.pattern = recording_path.pattern = NULL;
}

void options_read(char **environment) {
    options = (Options){.huge_pages = HUGE_PAGES_ON,
                        .membarrier = true,
                        .retain = RETAIN_AUTOMATIC,
                        .limit = NO_LIMIT};
    log_uses_stdout = false;
    while (*environment && !has_our_prefix(*environment))
        environment++;
    if (!*environment)
        return;
    for (size_t i = 0; i < COUNT_OF(variables); i++)
        read_variable(&variables[i], environment);
    if (!LIBC_HAS_CALL_STACKS)
        drop_what_needs_call_stacks();
    if (options.at_peak && !profile_path.pattern && !snapshot_path.pattern) {
        log_message("MM_AT_PEAK is ignored: it needs MM_PROFILE or MM_SNAPSHOT to name a file");
        options.at_peak = false;
    }
}

char **options_load(void) {
    static char *nothing[] = {NULL};
    char **environment = (getauxval(AT_SECURE) ? NULL : libc_environment()) ?: nothing;
    options_read(environment);
    return environment;
}
