/* The definition that a wrapper hides. */
#pragma once

#include <dlfcn.h>

#include "checks/link.h"

/* So that MM_FAIL counts as it does without mm-check. */
static inline void count_as_own_work(bool begins) {
    if (mm_check_link.own_work)
        mm_check_link.own_work(begins);
}

/* Leaves no error for the program's dlerror. */
static inline void *look_up_next(const char *name) {
    count_as_own_work(true);
    void *function = dlsym(RTLD_NEXT, name);
    while (!function && dlerror()) {
    }
    count_as_own_work(false);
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
