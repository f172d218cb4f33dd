/* Include libc.h instead. */
#pragma once

#include <dlfcn.h>
#include <errno.h>
#include <execinfo.h>
#include <link.h>
#include <linux/futex.h>
#include <linux/membarrier.h>
#include <malloc.h>
#include <stdio_ext.h>
#include <stdlib.h>
#include <string.h>
#include <sys/single_threaded.h>
#include <unistd.h>

#define LIBC_COUNTS_THREADS true
#define LIBC_HAS_CALL_STACKS true
#define LIBC_REALLOC_FREES_FOR_0 true

extern void *__libc_stack_end;
extern FILE *_IO_list_all;
int __sigaction(int number, const struct sigaction *action, struct sigaction *old);

static inline bool libc_is_single_threaded(void) {
    return __libc_single_threaded;
}

/* Until libc has set `environ` and the program's name, the environment is found where the kernel
 * put it: on the first stack, after argc and the argument list. */
static inline char **libc_environment(void) {
    if (environ || *program_invocation_name)
        return environ;
    long *argc = __libc_stack_end;
    return (char **)(argc + 1) + *argc + 1;
}

static inline const char *libc_error_text(int error) {
    return strerrordesc_np(error);
}

static inline const char *libc_signal_name(int number) {
    return sigabbrev_np(number);
}

static inline bool libc_run_after_destructors(void (*function)(int, void *)) {
    return on_exit(function, NULL) == 0;
}

/* From 2.38 on, even fcloseall would wait. */
static inline void libc_flush_idle_streams(void) {
    for (FILE *stream = libc_next_stream(NULL); stream; stream = libc_next_stream(stream)) {
        if (ftrylockfile(stream) == 0) {
            if (__fpending(stream) > 0)
                (void)fflush_unlocked(stream);
            funlockfile(stream);
        }
    }
}

static inline int libc_sigaction(int number, const struct sigaction *action,
                                 struct sigaction *old) {
    return __sigaction(number, action, old);
}

/* It adds no frame of its own. */
__attribute__((always_inline)) static inline size_t libc_backtrace(void **frames, size_t capacity) {
    return (size_t)backtrace(frames, (int)capacity);
}

static inline char *libc_main_stack_end(void) {
    return __libc_stack_end;
}

static inline FILE *libc_next_stream(FILE *stream) {
    return stream ? stream->_chain : _IO_list_all;
}

static inline const struct link_map *libc_first_module(void) {
    return _r_debug.r_map;
}

static inline const void *libc_table_of_thread(pthread_t thread) {
#if defined(__x86_64__)
    return ((void *const *)thread)[1];
#else
    return *(void *const *)((char *)__builtin_thread_pointer() - pthread_self() + thread);
#endif
}

static inline bool libc_loader_is_at_work(void) {
    return __atomic_load_n(&_r_debug.r_state, __ATOMIC_RELAXED) != RT_CONSISTENT;
}

#if __GLIBC_PREREQ(2, 35)
#define LIBC_FINDS_OBJECTS true

static inline bool libc_find_object(const void *address, LoadedObject *object) {
    struct dl_find_object found;
    if (_dl_find_object((void *)address, &found) != 0)
        return false;
    *object = (LoadedObject){found.dlfo_map_start, found.dlfo_map_end, found.dlfo_link_map,
                             found.dlfo_eh_frame};
    return true;
}
#else
#define LIBC_FINDS_OBJECTS false

static inline bool libc_find_object(const void *address, LoadedObject *object) {
    (void)address;
    (void)object;
    return false;
}
#endif
