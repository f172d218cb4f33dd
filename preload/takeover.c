/* Makes libmm the allocator however a program reaches one.
 *
 * Exporting a name is not enough. A plug-in that is opened with RTLD_DEEPBIND looks in libc first,
 * and so does dlsym on libc's handle. So in each library whose malloc libmm displaces, the symbol
 * table's entries for libmm's names are rewritten to lead to libmm.
 *
 * They do not lead to a malloc that stands in front of libmm's: that may be a wrapper, which asks
 * libc for the function to wrap. */
#include "entry/lifecycle.h"
#include "observers/beacon.h"
#include "preload/exports.h"
#include "preload/shim.h"

typedef struct Takeover {
    struct dl_phdr_info own_module;
    SymbolTable own; /* empty until the walk has passed it */
} Takeover;

static void redirect(const SymbolTable *displaced, const SymbolTable *own) {
    EACH_EXPORT (name) {
        Symbol *theirs = dynsym_find(displaced, name, NULL);
        const Symbol *ours = theirs ? dynsym_find(own, name, NULL) : NULL;
        for (; ours && theirs; theirs = dynsym_find(displaced, name, theirs)) {
            theirs->st_info = ELF64_ST_INFO(ELF64_ST_BIND(theirs->st_info), STT_FUNC);
            theirs->st_value =
                own->module->dlpi_addr + ours->st_value - displaced->module->dlpi_addr;
        }
    }
}

static bool take_over(const SymbolTable *table, void *context) {
    Takeover *takeover = context;
    if (dynsym_is_own(table)) {
        takeover->own_module = *table->module;
        takeover->own = *table;
        takeover->own.module = &takeover->own_module;
        /* A library that has libmm.a in it may keep the names to itself. */
        bool keeps_names = dynsym_address(table, "malloc") != (void *)own_malloc;
        if (keeps_names && *table->module->dlpi_name && !beacon.other_malloc)
            beacon.other_malloc = "libc";
        return keeps_names;
    }
    if (!takeover->own.module && !beacon.other_malloc && dynsym_address(table, "malloc"))
        beacon.other_malloc = table->module->dlpi_name;
    /* Behind libc, libmm displaces nothing. */
    if (!takeover->own.module)
        return dynsym_is_libcs(table);
    if (dynsym_address(table, "malloc") && dynsym_set_writable(table, true)) {
        redirect(table, &takeover->own);
        dynsym_set_writable(table, false);
    }
    return false;
}

/* After the constructors that note what the other allocators define. */
__attribute__((constructor(102))) static void take_over_all(void) {
    started_route();
    dynsym_visit(take_over, &(Takeover){0});
}
