/* The dynamic symbol tables of the loaded modules, read as the loader reads them. dlsym and dlopen
 * would not do: they run pending constructors, free dlerror's text and keep plug-ins loaded. */
#pragma once

#include <link.h>

#include "base/common.h"

typedef ElfW(Sym) Symbol;

typedef struct SymbolTable {
    const struct dl_phdr_info *module;
    const ElfW(Dyn) * dynamic;
    Symbol *symbols;
    const char *names;
    const uint32_t *gnu_hash;
    const uint32_t *sysv_hash;
} SymbolTable;

typedef struct Name {
    const char *text; /* need not end with a zero */
    size_t length;
    uint32_t gnu_hash;
} Name;

/* The text up to a zero or the end of its line. */
Name name_of(const char *text);

/* Visits the modules in the order in which they were loaded, until `visit` returns true. For those
 * that came with the program, that is the order in which names are bound. */
void dynsym_visit(bool (*visit)(const SymbolTable *, void *), void *context);

/* The module's next definition of the name, which may have one for each version; or NULL. */
Symbol *dynsym_find(const SymbolTable *table, Name name, const Symbol *after);

/* Where its first one leads, or NULL. */
void *dynsym_address(const SymbolTable *table, const char *name);

/* The same in the first module but libmm's own that defines it. */
void *dynsym_look_up(const char *name);

bool dynsym_module_holds(const SymbolTable *table, const void *address);
bool dynsym_is_own(const SymbolTable *table);
bool dynsym_is_libcs(const SymbolTable *table);

/* Whether it is linked with the library whose file name starts so. */
bool dynsym_module_needs(const SymbolTable *table, const char *prefix);

/* False if the kernel refuses. */
bool dynsym_set_writable(const SymbolTable *table, bool is_writable);
