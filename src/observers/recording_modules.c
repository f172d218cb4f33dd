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
    uint64_t file_offset;
    uint64_t build_id_length;
    char build_id[32];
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

static void add_entry(const Module *module, const char *path) {
    ModuleEntry entry = {module->segment, module->bias, module->file_offset, 0, ""};
    entry.build_id_length = min_size(span_size(module->build_id), sizeof entry.build_id);
    if (entry.build_id_length > 0)
        memcpy(entry.build_id, module->build_id.start, entry.build_id_length);
    recording_file_add(ENTRY_MODULE, &entry, sizeof entry, path, strlen(path) + 1);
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
            !module_find_without_waiting(origin->frames[i], &module))
            continue;
        KnownModule identity = identity_of(&module);
        lock_acquire(lock);
        if (recording_file_heading() && !is_known(identity) &&
            ENSURE_TABLE(modules, MOST_MODULES)) {
            /* A tool that reads the memory asks the kernel for the paths. */
            add_entry(&module, *recording_file_name() ? full_path(module.path) : "");
            module_count %= MOST_MODULES; /* those that are forgotten are added again */
            modules[module_count++] = identity;
        }
        lock_release(lock);
    }
}
