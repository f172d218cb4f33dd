/* Opens the unwinders, which libmm.so does not depend on. */
#pragma once

#include <dlfcn.h>
#include <sys/auxv.h>

#include "base/common.h"

/* NULL also in a static program, whose link would warn about the mere name of dlopen. The library
 * stays local, because it defines the names of C++'s unwinder too. */
static inline void *library_open(const char *name) {
    void *(*open)(const char *, int) = getauxval(AT_BASE) ? dlsym(RTLD_DEFAULT, "dlopen") : NULL;
    void *handle = open ? open(name, RTLD_NOW | RTLD_LOCAL) : NULL;
    if (open && !handle)
        dlerror();
    return handle;
}
