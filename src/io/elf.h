/* Reads the symbol tables of an executable or library, which may have been replaced by anything. */
#pragma once

#include "base/common.h"

/* Empty if it cannot be read. */
Span elf_map(const char *path);
void elf_unmap(Span file);

typedef struct ElfFunction {
    const char *name; /* it points into the file */
    uintptr_t address;
    size_t size;
} ElfFunction;

void elf_visit_functions(Span file, void (*visit)(ElfFunction, void *), void *context);

/* A function that the running program defines, whether or not it exports it; or NULL. */
void *elf_function_of_program(const char *name);
