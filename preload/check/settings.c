#include "preload/check/settings.h"

#include <alloca.h>
#include <fnmatch.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checks/notes.h"
#include "preload/check/channel.h"

static char executable[PATH_MAX];
static char as_started[2 * PATH_MAX]; /* a script's path, or a link's */
static const Options *preloaded;
static bool is_chosen;
static int status_at_first_error;
static bool leaves_children_alone;

char *settings_find(char *const *environment, const char *name) {
    for (; environment && *environment; environment++)
        if (strncmp(*environment, name, strlen(name)) == 0)
            return *environment;
    return NULL;
}

static char *value_of(char *const *environment, const char *name) {
    char *entry = settings_find(environment, name);
    return entry ? entry + strlen(name) : "";
}

static void find_paths(void) {
    if (readlink("/proc/self/exe", executable, sizeof executable - 1) < 0)
        *executable = '\0';
    const char *given = (const char *)getauxval(AT_EXECFN) ?: "";
    size_t length = 0;
    if (*given != '/' && syscall(SYS_getcwd, as_started, PATH_MAX) > 0) {
        length = strlen(as_started);
        as_started[length++] = '/';
    }
    given += strncmp(given, "./", 2) == 0 ? 2 : 0;
    (void)snprintf(as_started + length, sizeof as_started - length, "%s", given);
}

static bool is_listed(const char *patterns) {
    char *rest = memcpy(alloca(strlen(patterns) + 1), patterns, strlen(patterns) + 1);
    for (const char *pattern; (pattern = strsep(&rest, "\n"));)
        if (*pattern &&
            (fnmatch(pattern, executable, 0) == 0 || fnmatch(pattern, as_started, 0) == 0))
            return true;
    return false;
}

static void choose(char **environment) {
    find_paths();
    char *is_command = value_of(environment, IS_COMMAND);
    const char *only = value_of(environment, ONLY);
    const char *prune = value_of(environment, PRUNE);
    bool is_pruned = !*is_command && is_listed(prune);
    leaves_children_alone = is_pruned || strcmp(prune, "*") == 0;
    is_chosen = channel_open(value_of(environment, CHANNEL)) && !is_pruned &&
                (!*only || is_listed(only)) && !is_listed(value_of(environment, SKIP));
    if (*is_command)
        *is_command = '\0';
    status_at_first_error = (int)strtol(value_of(environment, STOP), NULL, 10);
}

static void introduce(bool is_forked) {
    const char *slash = strrchr(as_started, '/');
    Note note;
    note_begin(&note, is_chosen ? "started" : "skipped");
    note_number(&note, "is_forked", is_forked);
    note_number(&note, "parent", (size_t)getppid());
    note_text(&note, "name", slash ? slash + 1 : as_started);
    note_text(&note, "executable", executable);
    note_number(&note, "checks_blocks", preloaded->check >= CHECK_ON);
    note_number(&note, "finds_leaks", preloaded->leaks != LEAKS_OFF);
    note_send(&note);
}

void settings_configure(char **environment, Options *settings) {
    bool is_first = !preloaded;
    if (is_first) {
        preloaded = settings;
        choose(environment);
    }
    settings->depth = strtoul(value_of(environment, DEPTH), NULL, 10);
    settings->unlost = (Unlost)strtoul(value_of(environment, UNLOST), NULL, 10);
    settings->is_under_tool = is_chosen;
    const char *fail = value_of(environment, FAIL);
    if (!is_chosen) {
        settings->check = CHECK_OFF;
        settings->leaks = LEAKS_OFF;
    } else if (*fail) {
        settings->fail_at = strtoul(fail, NULL, 10) ?: SIZE_MAX;
        settings->fail_later_too = strchr(fail, '+') != NULL;
        settings->lists_calls = settings->fail_at == SIZE_MAX;
    }
    if (is_first)
        introduce(false);
}

void settings_after_fork_in_child(void) {
    introduce(true);
}

bool settings_leave_children_alone(void) {
    return leaves_children_alone;
}

const void *settings_preloaded_library(void) {
    return preloaded;
}

int settings_status_at_first_error(void) {
    return status_at_first_error;
}
