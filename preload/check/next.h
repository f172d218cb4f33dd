/* The definition that a wrapper hides. */
#pragma once

#include <dlfcn.h>

#include "base/common.h"

/* Leaves no error for the program's dlerror. */
static inline void *look_up_next(const char *name) {
    void *function = dlsym(RTLD_NEXT, name);
    if (!function)
        dlerror();
    return function;
}

/* A constructor looks it up, because dlsym is not safe in a child of vfork or in a signal handler.
 * An earlier constructor may need it first, though. */
#define DEFINE_NEXT(name)                                                                          \
    static __typeof__(name) *next_##name(void) {                                                   \
        static __typeof__(name) *function;                                                         \
        if (!LOAD(function))                                                                       \
            STORE(function, (__typeof__(name) *)look_up_next(#name));                              \
        return LOAD(function);                                                                     \
    }                                                                                              \
    __attribute__((constructor)) static void look_up_##name(void) {                                \
        next_##name();                                                                             \
    }
