#include "observers/recording_modules.h"

#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <link.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "io/module.h"
#include "memory/kernel.h"
#include "observers/recording_file.h"

#define MOST_MODULES 2048

typedef struct ModuleEntry {
    Span code;
    uint64_t bias;
} ModuleEntry;

/* After dlclose, another module may come to lie at the same addresses. */
typedef struct KnownModule {
    Span code;
    uint64_t hash_of_path;
} KnownModule;

static KnownModule *modules;
static size_t module_count;

void recording_modules_forget(void) {
    module_count = 0;
}

/* module_find waits for the loader's lock, which stays taken for ever in the child of a fork if
 * another thread had it. From 2.35 on, glibc can answer without. */
static bool find_module(const char *frame, Module *module) {
    LoadedObject found;
    if (!libc_find_object(frame, &found))
        return !LIBC_FINDS_OBJECTS && module_find(frame, module);
    *module = (Module){.path = found.link_map->l_name,
                       .bias = found.link_map->l_addr,
                       .segment = {found.start, found.end}};
    return true;
}

static KnownModule identity_of(const Module *module) {
    uint64_t hash = 0;
    for (const char *at = module->path; *at; at++)
        hash = hash * 131 + (unsigned char)*at;
    return (KnownModule){module->segment, hash};
}

/* As for the reader, the latest module at an address counts. */
static bool is_known(KnownModule module) {
    for (size_t i = module_count; i-- > 0;)
        if (modules[i].code.start < module.code.end && module.code.start < modules[i].code.end)
            return memcmp(&modules[i], &module, sizeof module) == 0;
    return false;
}

/* The loader gives the main program no name, and a plug-in the one that it was opened by. Needs the
 * lock. */
static const char *full_path(const char *path) {
    static char full[PATH_MAX];
    if (*path == '\0') {
        ssize_t length = readlink("/proc/self/exe", full, sizeof full - 1);
        full[length > 0 ? length : 0] = '\0';
        return length > 0 ? full : program_invocation_name;
    }
    /* libc's getcwd may allocate. */
    if (*path == '/' || syscall(SYS_getcwd, full, sizeof full) <= 0)
        return path;
    size_t length = strlen(full);
    (void)snprintf(full + length, sizeof full - length, "/%s", path);
    return access(full, F_OK) == 0 ? full : path;
}

void recording_modules_add(const Origin *origin, Lock *lock) {
    Module module = {0};
    for (size_t i = 0; i < origin->depth; i++) {
        if (span_contains(module.segment, origin->frames[i]) ||
            !find_module(origin->frames[i], &module))
            continue;
        KnownModule identity = identity_of(&module);
        lock_acquire(lock);
        if (recording_file_heading() && !is_known(identity) &&
            ENSURE_TABLE(modules, MOST_MODULES)) {
            /* A tool that reads the memory asks the kernel for the paths. */
            const char *path = *recording_file_name() ? full_path(module.path) : "";
            recording_file_add(ENTRY_MODULE, &(ModuleEntry){module.segment, module.bias},
                               sizeof(ModuleEntry), path, strlen(path) + 1);
            module_count %= MOST_MODULES; /* those that are forgotten are added again */
            modules[module_count++] = identity;
        }
        lock_release(lock);
    }
}
