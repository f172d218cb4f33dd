/* Sees to it that the programs that a process starts are checked too, even with an environment of
 * their own, and tells mm-check their names in case they cannot be. It runs in children of vfork,
 * so it keeps to the stack. */
#include <alloca.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checks/notes.h"
#include "preload/check/next.h"
#include "preload/check/settings.h"

/* From glibc 2.39 on. */
__typeof__(posix_spawn) pidfd_spawn, pidfd_spawnp;
__attribute__((weak)) pid_t pidfd_getpid(int fd);

DEFINE_NEXT(execve)
DEFINE_NEXT(execvpe)
DEFINE_NEXT(fexecve)
DEFINE_NEXT(posix_spawn)
DEFINE_NEXT(posix_spawnp)
DEFINE_NEXT(pidfd_spawn)
DEFINE_NEXT(pidfd_spawnp)
DEFINE_NEXT(system)
DEFINE_NEXT(popen)
DEFINE_NEXT(fork)

#define PRELOAD "LD_PRELOAD="

/* Copies, because a program may write its title over the originals. */
static const char *const names[] = {PRELOAD, "MM_CHECK=", "MM_LEAKS=", "MM_ON_ERROR=", ONLY, SKIP,
                                    PRUNE,   DEPTH,       UNLOST,      CHANNEL,        FAIL, STOP};
static char entries[COUNT_OF(names)][2 * PATH_MAX];

/* The entries stay where they are, emptied: programs find the auxiliary vector after the last. */
static void withdraw_from_environment(void) {
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        size_t length = strlen(entries[i]);
        for (char **entry = environ; length > 0 && entry && *entry; entry++) {
            if (strncmp(*entry, entries[i], length) != 0)
                continue;
            const char *others = *entry + length + ((*entry)[length] == ':');
            if (i == 0)
                memmove(*entry + strlen(PRELOAD), others, strlen(others) + 1);
            else
                *entry = (char *)names[i];
        }
        *entries[i] = '\0';
    }
}

__attribute__((constructor)) static void remember_environment(void) {
    for (size_t i = 1; i < COUNT_OF(names); i++)
        (void)snprintf(entries[i], sizeof entries[i], "%s", settings_find(environ, names[i]) ?: "");
    const void *preloaded = settings_preloaded_library();
    Dl_info library;
    Dl_info own;
    if (preloaded && dladdr(preloaded, &library) && dladdr(names, &own))
        (void)snprintf(entries[0], sizeof entries[0], PRELOAD "%s:%s", library.dli_fname,
                       own.dli_fname);
    if (settings_leave_children_alone())
        withdraw_from_environment();
}

static size_t length_of(char *const *list) {
    size_t length = 0;
    while (list && list[length])
        length++;
    return length;
}

static size_t room_for(char *const *environment) {
    return (length_of(environment) + COUNT_OF(names) + 1) * sizeof(char *) + strlen(entries[0]) +
           strlen(settings_find(environment, PRELOAD) ?: "") + 2;
}

static char **complete(char *const *environment, char **room) {
    size_t length = length_of(environment);
    char *joined = (char *)(room + length + COUNT_OF(names) + 1);
    const char *preload = settings_find(environment, PRELOAD);
    for (size_t i = 0; i < length; i++) {
        room[i] = environment[i];
        if (room[i] == preload && *entries[0] && !strstr(preload, entries[0] + strlen(PRELOAD))) {
            (void)sprintf(joined, "%s:%s", entries[0], preload + strlen(PRELOAD));
            room[i] = joined;
        }
    }
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (*entries[i] && !settings_find(environment, names[i]))
            room[length++] = entries[i];
    room[length] = NULL;
    return room;
}

#define COMPLETED(environment) complete(environment, alloca(room_for(environment)))

/* mm-check may be in another folder. */
static void announce(const char *event, pid_t pid, const char *path) {
    char whole[1024] = "";
    int saved_errno = errno;
    if (*path != '/' && strchr(path, '/') && !getcwd(whole, sizeof whole))
        *whole = '\0';
    size_t length = strlen(whole);
    (void)snprintf(whole + length, sizeof whole - length, "%s%s", length ? "/" : "", path);
    tell_tool(event, whole, (size_t)pid);
    errno = saved_errno;
}

static void before_exec(const char *path) {
    if (mm_check_link.at_exec)
        mm_check_link.at_exec();
    announce(settings_leave_children_alone() ? "leaving" : "exec", getpid(), path ?: "");
}

static int after_exec(int result) {
    announce("exec failed", getpid(), "");
    return result;
}

EXPORT int execve(const char *path, char *const arguments[], char *const environment[]) {
    before_exec(path);
    return after_exec(next_execve()(path, arguments, COMPLETED(environment)));
}

EXPORT int execvpe(const char *name, char *const arguments[], char *const environment[]) {
    before_exec(name);
    return after_exec(next_execvpe()(name, arguments, COMPLETED(environment)));
}

EXPORT int fexecve(int fd, char *const arguments[], char *const environment[]) {
    before_exec(arguments[0]);
    return after_exec(next_fexecve()(fd, arguments, COMPLETED(environment)));
}

EXPORT int execveat(int folder, const char *path, char *const arguments[],
                    char *const environment[], int flags) {
    before_exec(*path == '/' || (*path && folder == AT_FDCWD) ? path : arguments[0]);
    return after_exec(
        (int)syscall(SYS_execveat, folder, path, arguments, COMPLETED(environment), flags));
}

EXPORT int execv(const char *path, char *const arguments[]) {
    return execve(path, arguments, environ);
}

EXPORT int execvp(const char *name, char *const arguments[]) {
    return execvpe(name, arguments, environ);
}

static int exec_listed(__typeof__(execve) *exec, const char *path, const char *first, va_list rest,
                       bool has_environment) {
    va_list counted;
    va_copy(counted, rest);
    size_t count = 1;
    for (const char *word = first; word; word = va_arg(counted, const char *))
        count++;
    va_end(counted);
    const char **arguments = alloca(count * sizeof *arguments);
    arguments[0] = first;
    for (size_t i = 1; i < count; i++)
        arguments[i] = va_arg(rest, const char *);
    return exec(path, (char *const *)arguments, has_environment ? va_arg(rest, char **) : environ);
}

#define DEFINE_LISTED(name, exec, has_environment)                                                 \
    EXPORT int name(const char *path, const char *first, ...) {                                    \
        va_list rest;                                                                              \
        va_start(rest, first);                                                                     \
        int result = exec_listed(exec, path, first, rest, has_environment);                        \
        va_end(rest);                                                                              \
        return result;                                                                             \
    }

DEFINE_LISTED(execl, execve, false)
DEFINE_LISTED(execle, execve, true)
DEFINE_LISTED(execlp, execvpe, false)

static void store_if_wanted(int *result, int child) {
    if (result)
        *result = child;
}

/* The result is a pid, or a descriptor for one. A program that looks for a function which this libc
 * lacks finds the wrapper, and takes ENOSYS as it would from an older kernel. */
#define DEFINE_SPAWN(name, pid_of_result)                                                          \
    EXPORT int name(int *result, const char *path, const posix_spawn_file_actions_t *actions,      \
                    const posix_spawnattr_t *attributes, char *const arguments[],                  \
                    char *const environment[]) {                                                   \
        if (!next_##name())                                                                        \
            return ENOSYS;                                                                         \
        int child;                                                                                 \
        int error =                                                                                \
            next_##name()(&child, path, actions, attributes, arguments, COMPLETED(environment));   \
        if (error == 0 && !settings_leave_children_alone())                                        \
            announce("spawned", pid_of_result(child), path);                                       \
        if (error == 0)                                                                            \
            store_if_wanted(result, child);                                                        \
        return error;                                                                              \
    }

DEFINE_SPAWN(posix_spawn, (pid_t))
DEFINE_SPAWN(posix_spawnp, (pid_t))
DEFINE_SPAWN(pidfd_spawn, pidfd_getpid)
DEFINE_SPAWN(pidfd_spawnp, pidfd_getpid)

/* These two start their shell by ways of libc's own, with whatever `environ` is by now. */
static void restore_variables(void) {
    count_as_own_work(true);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (*entries[i] && !settings_find(environ, names[i]))
            putenv(entries[i]);
    count_as_own_work(false);
}

EXPORT int system(const char *command) {
    restore_variables();
    return next_system()(command);
}

EXPORT FILE *popen(const char *command, const char *mode) {
    restore_variables();
    return next_popen()(command, mode);
}

/* The parent may end, and mm-check with it, before the child has said anything. */
EXPORT pid_t fork(void) {
    pid_t pid = next_fork()();
    if (pid > 0)
        announce("spawned", pid, program_invocation_name);
    return pid;
}
