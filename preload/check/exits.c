/* libmm-check.so, the second preload of mm-check. This part has the checks run in a process that
 * ends without its exit handlers. */
#include <dlfcn.h>
#include <link.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checks/notes.h"
#include "preload/check/channel.h"
#include "preload/check/lsan.h"
#include "preload/check/settings.h"

#define NAP_NANOSECONDS 1000000

/* mm-check says whether it is to end here, since the error may be suppressed. One thread asks at a
 * time, or the others would die with their answers unread. */
static void send_error(Note *note) {
    static pid_t asked_by;
    int status = settings_status_at_first_error();
    if (status == 0) {
        channel_send(note, NOTE_ENDS);
        return;
    }
    while (__atomic_exchange_n(&asked_by, getpid(), __ATOMIC_ACQUIRE) == getpid())
        syscall(SYS_nanosleep, &(struct timespec){0, NAP_NANOSECONDS}, NULL);
    if (channel_send(note, NOTE_ASKS)) {
        tell_tool("stopped", NULL, 0);
        syscall(SYS_exit_group, status);
    }
    STORE_RELEASE(asked_by, 0);
}

CheckLink mm_check_link = {.configure = settings_configure,
                           .after_fork_in_child = settings_after_fork_in_child,
                           .add_to_note = channel_add,
                           .send_note = channel_send,
                           .send_error = send_error,
                           .before_leak_check = lsan_before_leak_check,
                           .dlopen_code = (const void *)dlopen};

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

/* The path of the module that defines malloc, unless that is the libmm in the link. A program that
 * only takes malloc's address has a stub, but does not define it. */
static const char *other_allocator(void) {
    Dl_info library;
    Dl_info allocator;
    const ElfW(Sym) *symbol = NULL;
    bool is_other =
        dladdr((const void *)mm_check_link.at_exit, &library) &&
        dladdr1(dlsym(RTLD_DEFAULT, "malloc"), &allocator, (void **)&symbol, RTLD_DL_SYMENT) &&
        allocator.dli_fbase != library.dli_fbase && symbol && symbol->st_shndx != SHN_UNDEF;
    return is_other ? allocator.dli_fname : NULL;
}

__attribute__((constructor)) static void on_load(void) {
    if (!mm_check_link.at_exit)
        return;
    (void)at_quick_exit(after_quick_exit_handlers);
    if (other_allocator())
        malloc_trim(0); /* starts a libmm.a in the program, which then takes the link over */
    if (other_allocator())
        tell_tool("allocator", other_allocator(), 0);
    if (mm_check_link.load_unwinder)
        mm_check_link.load_unwinder(); /* before the program has threads */
}
