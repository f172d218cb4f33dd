/* Tells the meter of pthread mutexes, which are jemalloc's locks, when it is preloaded. */
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>

#include "bench/lock_meter.h"

typedef int MutexCall(pthread_mutex_t *);

/* An allocator locks before any constructor has run. */
static MutexCall *next(MutexCall **known, const char *name) {
    if (!LOAD(*known))
        STORE(*known, (MutexCall *)dlsym(RTLD_NEXT, name));
    return LOAD(*known);
}

static int acquire(MutexCall **known, const char *name, pthread_mutex_t *mutex) {
    meter_pause();
    int error = next(known, name)(mutex);
    if (!error)
        meter_acquired(mutex, NULL);
    meter_resume();
    return error;
}

int pthread_mutex_lock(pthread_mutex_t *mutex) {
    static MutexCall *known;
    return acquire(&known, __func__, mutex);
}

int pthread_mutex_trylock(pthread_mutex_t *mutex) {
    static MutexCall *known;
    return acquire(&known, __func__, mutex);
}

int pthread_mutex_unlock(pthread_mutex_t *mutex) {
    static MutexCall *known;
    meter_pause();
    meter_releasing(mutex);
    int error = next(&known, __func__)(mutex);
    meter_resume();
    return error;
}

void meter_print_name(const void *lock, const char *file) {
    (void)file;
    printf("a mutex #%p", lock);
}
