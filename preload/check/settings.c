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

#include "checks/link.h"

static char executable[PATH_MAX];
static char as_started[2 * PATH_MAX]; /* a script's path, or a link's */
static char folder[PATH_MAX];
static bool is_chosen = true;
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

void settings_configure(char **environment, Options *settings) {
    find_paths();
    char *is_command = value_of(environment, IS_COMMAND);
    const char *only = value_of(environment, ONLY);
    const char *prune = value_of(environment, PRUNE);
    bool is_pruned = !*is_command && is_listed(prune);
    leaves_children_alone = is_pruned || strcmp(prune, "*") == 0;
    is_chosen =
        !is_pruned && (!*only || is_listed(only)) && !is_listed(value_of(environment, SKIP));
    if (*is_command)
        *is_command = '\0';
    (void)snprintf(folder, sizeof folder, "%s", value_of(environment, FOLDER));
    settings->depth = strtoul(value_of(environment, DEPTH), NULL, 10);
    settings->unlost = (Unlost)strtoul(value_of(environment, UNLOST), NULL, 10);
    settings->is_under_tool = is_chosen;
    if (!is_chosen) {
        settings->check = CHECK_OFF;
        settings->leaks = LEAKS_OFF;
    }
}

bool settings_leave_children_alone(void) {
    return leaves_children_alone;
}

const char *settings_folder(void) {
    return folder;
}

static void introduce(const char *event) {
    if (is_chosen)
        mm_check_link.log(NOTE "%s %d %s", event, getppid(), executable);
    else
        mm_check_link.log(NOTE "skipped");
}

static void introduce_child(void) {
    introduce("forked");
}

__attribute__((constructor)) static void introduce_each_process(void) {
    if (!mm_check_link.log)
        return;
    introduce("loaded");
    pthread_atfork(NULL, NULL, introduce_child);
}
