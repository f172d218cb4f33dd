#include "preload/cxx_runtime.h"

#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <stdlib.h>

#include "entry/lifecycle.h"
#include "io/module.h"
#include "observers/observe.h"
#include "traces/own_work.h"

#define NAME(name, forward) #name,
static const char *const names[] = {CXX_OPERATORS(NAME, NAME, NAME) "malloc", "free",
                                    "aligned_alloc", "posix_memalign"};

bool cxx_is_direct;

static bool is_resolved;
static bool is_checked;
static void *next_operators[CXX_COUNT];

static bool is_the_runtimes(const void *function) {
    Module module;
    return module_find(function, &module) &&
           (module_is(module.path, "libstdc++.so") || module_is(module.path, "libc++.so") ||
            module_is(module.path, "libc++abi.so"));
}

bool cxx_is_ours(const void *function) {
    Module own;
    Module its;
    return module_find((const void *)is_the_runtimes, &own) && module_find(function, &its) &&
           its.bias == own.bias;
}

/* A replacement wins over the runtime's default. */
static void consider(void **found, void *handle) {
    for (size_t index = 0; index < CXX_COUNT; index++) {
        void *function = dlsym(handle, names[index]);
        if (function && !cxx_is_ours(function) && (!found[index] || is_the_runtimes(found[index])))
            found[index] = function;
    }
}

typedef struct Listing {
    size_t to_skip;
    char path[512];
} Listing;

static int copy_path(struct dl_phdr_info *info, size_t info_size, void *context) {
    (void)info_size;
    Listing *listing = context;
    return listing->to_skip-- == 0
               ? 1 + snprintf(listing->path, sizeof listing->path, "%s", info->dlpi_name)
               : 0;
}

/* A C program has its C++ only in plug-ins, which RTLD_NEXT does not see. One with operators stays
 * loaded from now on. */
static void consider_plug_ins(void **found) {
    Listing listing;
    for (size_t number = 1; listing.to_skip = number, dl_iterate_phdr(copy_path, &listing);
         number++) {
        void *handle = dlopen(listing.path, RTLD_LAZY | RTLD_NOLOAD);
        void *plain_new = handle ? dlsym(handle, names[0]) : NULL;
        if (plain_new && !cxx_is_ours(plain_new))
            consider(found, handle);
        else if (handle)
            dlclose(handle);
    }
}

/* Threads that race here find the same. */
static COLD void resolve(void) {
    void *found[CXX_COUNT] = {0};
    own_work_begin();
    consider(found, RTLD_NEXT);
    if (!found[0])
        consider_plug_ins(found);
    bool is_unreplaced = true;
    for (size_t index = 0; index < COUNT_OF(names); index++)
        is_unreplaced &= cxx_is_ours(dlsym(RTLD_DEFAULT, names[index]));
    for (size_t index = 0; index < CXX_COUNT; index++) {
        is_unreplaced &= !found[index] || is_the_runtimes(found[index]);
        STORE(next_operators[index], found[index]);
    }
    dlerror();
    own_work_end();
    STORE(cxx_is_direct,
          is_unreplaced && (started_route() == ROUTE_PLAIN || observe_only_samples()));
    STORE(is_checked, is_unreplaced && options.is_under_tool && !options.fail_at);
    STORE_RELEASE(is_resolved, true);
}

void *cxx_next_operator(CxxOperator index) {
    if (UNLIKELY(!LOAD_ACQUIRE(is_resolved)))
        resolve();
    return LOAD(next_operators[index]);
}

bool cxx_is_checked(void) {
    if (UNLIKELY(!LOAD_ACQUIRE(is_resolved)))
        resolve();
    return LOAD(is_checked);
}

/* A program that has the runtime linked into it exports these if it uses them, because they are
 * named here. */
typedef void (*Handler)(void);
__attribute__((weak)) Handler _ZSt15get_new_handlerv(void);
__attribute__((weak)) void *__cxa_allocate_exception(size_t size);
__attribute__((weak)) void __cxa_throw(void *exception, void *type, void (*destroy)(void *));
__attribute__((weak)) extern void *_ZTISt9bad_alloc[], *_ZTVSt9bad_alloc[];

bool cxx_handle_exhaustion(bool is_nothrow) {
    Handler handler = _ZSt15get_new_handlerv ? _ZSt15get_new_handlerv() : NULL;
    if (handler)
        handler();
    if (handler || is_nothrow)
        return handler != NULL;
    if (__cxa_allocate_exception && __cxa_throw && _ZTISt9bad_alloc && _ZTVSt9bad_alloc) {
        void **exception = __cxa_allocate_exception(sizeof *exception);
        *exception = &_ZTVSt9bad_alloc[2]; /* past the offset and the type */
        __cxa_throw(exception, _ZTISt9bad_alloc, NULL);
    }
    abort();
}
