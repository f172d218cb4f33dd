/* Finds the executable or library that holds a code address. */
#pragma once

#include <link.h>

#include "base/common.h"

typedef struct Module {
    const char *path;
    uintptr_t bias;     /* an address minus this is what addr2line takes */
    Span segment;       /* the loaded segment that holds the address */
    size_t file_offset; /* of that segment */
    Span build_id;
} Module;

/* In the child of a process with threads, where one of those may have held it. */
extern bool loader_lock_may_be_lost HIDDEN;

/* As dl_iterate_phdr, but in such a child with no lock, no counts and no thread-local data. */
int modules_visit(int (*visit)(struct dl_phdr_info *, size_t, void *), void *context);

/* May take the loader's lock, so hold none of ours. */
bool module_find(const void *address, Module *module);

/* The same with no lock and no system call, from glibc 2.35 on. The program's path may be empty. */
bool module_find_without_waiting(const void *address, Module *module);

/* Whether this is the library whose file name starts with `prefix`. */
bool module_is(const char *path, const char *prefix);

/* The code of such a library; empty if it is not loaded. */
Span module_code(const char *prefix);

/* Takes no lock. */
bool module_is_loader(const void *code);
