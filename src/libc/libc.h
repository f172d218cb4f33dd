/* All that differs between glibc and musl. Each has a header that defines what is declared here. */
#pragma once

#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>

/* False may also mean that the libc does not tell: see LIBC_COUNTS_THREADS. */
static inline bool libc_is_single_threaded(void);

/* Also before libc's own constructor has run. */
static inline char **libc_environment(void);

/* These never allocate. The second has no "SIG", and is NULL for a real-time signal. */
static inline const char *libc_error_text(int error);
static inline const char *libc_signal_name(int number);

/* From a destructor: has the function run after all the others. False if it cannot. */
static inline bool libc_run_after_destructors(void (*function)(int, void *));

/* Without waiting for a thread that holds a stream, as one that is reading does. */
static inline void libc_flush_idle_streams(void);

/* Under a name that mm-check's preload does not wrap. */
static inline int libc_sigaction(int number, const struct sigaction *action, struct sigaction *old);

/* The rest serves the checks and the profile, and so works only with LIBC_HAS_CALL_STACKS. */
static inline size_t libc_backtrace(void **frames, size_t capacity);

/* Below it are the main thread's frames. */
static inline char *libc_main_stack_end(void);

/* These read libc's own records, with no lock: the open streams from NULL on, the loaded modules,
 * and where a thread finds its thread-local data. */
static inline FILE *libc_next_stream(FILE *stream);
static inline const struct link_map *libc_first_module(void);
static inline const void *libc_table_of_thread(pthread_t thread);

/* Whether a library is being opened or closed. */
static inline bool libc_loader_is_at_work(void);

typedef struct LoadedObject {
    char *start;
    char *end;
    const struct link_map *link_map;
    const void *unwind_index; /* its .eh_frame_hdr */
} LoadedObject;

/* Takes no lock. Always false without LIBC_FINDS_OBJECTS. */
static inline bool libc_find_object(const void *address, LoadedObject *object);

#ifdef __GLIBC__
#include "libc/glibc.h"
#else
#include "libc/musl.h"
#endif
