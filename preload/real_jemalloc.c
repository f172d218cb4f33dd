#include "preload/real_jemalloc.h"

#include "entry/calls.h"
#include "entry/foreign.h"
#include "preload/dynsym.h"

RealJemalloc real_jemalloc;

static bool came_with_program;

/* Another copy of libmm has no mallctlbymib. */
static bool note_if_jemalloc(const SymbolTable *table, void *found) {
    if (!dynsym_address(table, "mallctlbymib") || dynsym_is_own(table))
        return false;
    void *mallocx = dynsym_address(table, "mallocx");
    if (!dynsym_module_holds(table, mallocx))
        return false;
    STORE(real_jemalloc.mallocx, (void *(*)(size_t, int))mallocx);
    STORE(real_jemalloc.xallocx,
          (size_t(*)(void *, size_t, size_t, int))dynsym_address(table, "xallocx"));
    STORE(foreign.measure, (size_t(*)(const void *, int))dynsym_address(table, "sallocx"));
    STORE(foreign.release, (void (*)(void *, int))dynsym_address(table, "dallocx"));
    *(Mallctl **)found = (Mallctl *)dynsym_address(table, "mallctl");
    return true;
}

static void look(void) {
    Mallctl *found = NULL;
    dynsym_visit(note_if_jemalloc, (void *)&found);
    STORE_RELEASE(real_jemalloc.mallctl, found);
}

__attribute__((constructor(101))) static void find_before_takeover(void) {
    look();
    came_with_program = real_jemalloc.mallctl != NULL;
}

/* Looking takes a lock of the loader's, which a child of fork may inherit. A module that polls has
 * not changed its libraries, so it looks only once. */
Mallctl *real_jemalloc_find(const void *caller) {
    static THREAD_LOCAL uintptr_t last_module;
    LoadedObject module = {0};
    if (!came_with_program) {
        libc_find_object(caller, &module);
        uintptr_t identity = (uintptr_t)module.link_map + (uintptr_t)module.unwind_index;
        if (identity == 0 || identity != last_module)
            look();
        last_module = identity;
    }
    return LOAD_ACQUIRE(real_jemalloc.mallctl);
}

/* An arena's hooks may take its memory from malloc, and then two blocks can start at one address.
 */
bool real_jemalloc_owns(const void *p) {
    Mallctl *control = LOAD_ACQUIRE(real_jemalloc.mallctl);
    unsigned arena;
    return control && foreign_is_possible(p) &&
           (!call_owns(p) ||
            control("arenas.lookup", &arena, &(size_t){sizeof arena}, (void *)&p, sizeof p) == 0);
}
