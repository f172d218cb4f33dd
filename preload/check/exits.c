/* libmm-check.so, the second preload of mm-check. This part has the checks run in a process that
 * ends without its exit handlers. */
#include <dlfcn.h>
#include <link.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checks/link.h"
#include "preload/check/lsan.h"
#include "preload/check/settings.h"

CheckLink mm_check_link = {.configure = settings_configure,
                           .before_leak_check = lsan_before_leak_check};

static NOINLINE _Noreturn void exit_after_checks(int status, const void *exit_function) {
    if (mm_check_link.at_exit)
        mm_check_link.at_exit(exit_function);
    for (;;)
        syscall(SYS_exit_group, status);
}

EXPORT void _exit(int status) {
    exit_after_checks(status, (const void *)_exit);
}

EXPORT void _Exit(int status) {
    exit_after_checks(status, (const void *)_Exit);
}

static void after_quick_exit_handlers(void) {
    mm_check_link.at_exit((const void *)quick_exit);
}

__attribute__((constructor)) static void on_load(void) {
    if (!mm_check_link.log)
        return;
    (void)at_quick_exit(after_quick_exit_handlers);
    free(malloc(1)); /* loads the unwinder, before the program has threads */
    /* A program that only takes malloc's address has a stub, but does not define it. */
    Dl_info library;
    Dl_info allocator;
    const ElfW(Sym) *symbol = NULL;
    if (dladdr((const void *)mm_check_link.log, &library) &&
        dladdr1(dlsym(RTLD_DEFAULT, "malloc"), &allocator, (void **)&symbol, RTLD_DL_SYMENT) &&
        allocator.dli_fbase != library.dli_fbase && symbol && symbol->st_shndx != SHN_UNDEF)
        mm_check_link.log(NOTE "allocator %s", allocator.dli_fname);
}
