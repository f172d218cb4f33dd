/* Finds the executable or library that holds a code address. */
#pragma once

#include "base/common.h"

typedef struct Module {
    const char *path;
    uintptr_t bias;     /* an address minus this is what addr2line takes */
    Span segment;       /* the loaded segment that holds the address */
    size_t file_offset; /* of that segment */
    Span build_id;
} Module;

/* Takes the loader's lock, so hold none of ours. */
bool module_find(const void *address, Module *module);

/* Whether this is the library whose file name starts with `prefix`. */
bool module_is(const char *path, const char *prefix);

/* The code of such a library; empty if it is not loaded. */
Span module_code(const char *prefix);

/* Takes the loader's lock, until the answer has once been yes. */
bool module_is_loader(const void *code);
