/* Tells libmm of every thread from its start, and of the moment when its result is given up. */
#include <errno.h>
#include <pthread.h>
#include <sys/mman.h>
#include <threads.h>

#include "checks/link.h"
#include "preload/check/next.h"

DEFINE_NEXT(pthread_create)
DEFINE_NEXT(pthread_detach)
DEFINE_NEXT(pthread_join)
DEFINE_NEXT(pthread_tryjoin_np)
DEFINE_NEXT(pthread_timedjoin_np)
DEFINE_NEXT(pthread_clockjoin_np)
DEFINE_NEXT(thrd_create)
DEFINE_NEXT(thrd_detach)
DEFINE_NEXT(thrd_join)

typedef struct Start {
    void *(*posix)(void *);
    int (*iso)(void *);
    void *argument;
} Start;

/* As glibc's descriptor would, this keeps the argument reachable while the thread runs. */
static THREAD_LOCAL volatile Start own_start;

/* In a mapping, which is a root for the search for leaks, and is no call for MM_FAIL to count. */
static Start *new_start(Start start) {
    Start *copy = mm_check_link.at_thread_start ? mmap(NULL, sizeof *copy, PROT_READ | PROT_WRITE,
                                                       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
                                                : MAP_FAILED;
    if (copy == MAP_FAILED)
        return NULL;
    *copy = start;
    return copy;
}

static void free_start(Start *start) {
    if (start)
        munmap(start, sizeof *start);
}

static void begin(Start *start) {
    mm_check_link.at_thread_start();
    own_start = *start;
    free_start(start);
}

static void *run_posix(void *start) {
    begin(start);
    return own_start.posix(own_start.argument);
}

static int run_iso(void *start) {
    begin(start);
    return own_start.iso(own_start.argument);
}

EXPORT int pthread_create(pthread_t *thread, const pthread_attr_t *attributes,
                          void *(*routine)(void *), void *argument) {
    Start *start = new_start((Start){.posix = routine, .argument = argument});
    int error =
        next_pthread_create()(thread, attributes, start ? run_posix : routine, start ?: argument);
    if (error != 0)
        free_start(start);
    return error;
}

EXPORT int thrd_create(thrd_t *thread, thrd_start_t routine, void *argument) {
    Start *start = new_start((Start){.iso = routine, .argument = argument});
    int result = next_thrd_create()(thread, start ? run_iso : routine, start ?: argument);
    if (result != thrd_success)
        free_start(start);
    return result;
}

static void after_cancellation(void *unused) {
    (void)unused;
    mm_check_link.end_release(true);
}

// NOLINTBEGIN(bugprone-macro-parentheses): the lists bring their own
#define DEFINE_RELEASE(name, parameters, arguments)                                                \
    EXPORT int name parameters {                                                                   \
        if (!mm_check_link.begin_release)                                                          \
            return next_##name() arguments;                                                        \
        int error;                                                                                 \
        mm_check_link.begin_release(thread);                                                       \
        pthread_cleanup_push(after_cancellation, NULL);                                            \
        error = next_##name() arguments;                                                           \
        pthread_cleanup_pop(false);                                                                \
        mm_check_link.end_release(error == EBUSY || error == ETIMEDOUT);                           \
        return error;                                                                              \
    }
// NOLINTEND(bugprone-macro-parentheses)

DEFINE_RELEASE(pthread_detach, (pthread_t thread), (thread))
DEFINE_RELEASE(pthread_join, (pthread_t thread, void **result), (thread, result))
DEFINE_RELEASE(pthread_tryjoin_np, (pthread_t thread, void **result), (thread, result))
DEFINE_RELEASE(pthread_timedjoin_np,
               (pthread_t thread, void **result, const struct timespec *until),
               (thread, result, until))
DEFINE_RELEASE(pthread_clockjoin_np,
               (pthread_t thread, void **result, clockid_t clock, const struct timespec *until),
               (thread, result, clock, until))
DEFINE_RELEASE(thrd_detach, (thrd_t thread), (thread))
DEFINE_RELEASE(thrd_join, (thrd_t thread, int *result), (thread, result))
