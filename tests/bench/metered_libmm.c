/* Tells the meter of libmm's locks: of the inline calls by macros, and of the rest by --wrap. */
#include "bench/metered_libmm.h"

#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>

#include "bench/lock_meter.h"
#include "core/heap.h"
#include "process/retention.h"
#include "slabs/arena.h"
#include "threads/taking.h"

#undef lock_acquire
#undef lock_release

bool __real_lock_try(Lock *lock);
HIDDEN bool __wrap_lock_try(Lock *lock);
long __real_syscall(long number, ...);
HIDDEN long __wrap_syscall(long number, long a, long b, long c, long d, long e, long f);

bool metered_acquire(Lock *lock, const char *file) {
    meter_pause();
    bool was_inherited = lock_acquire(lock);
    meter_acquired(lock, file);
    meter_resume();
    return was_inherited;
}

void metered_release(Lock *lock) {
    meter_pause();
    meter_releasing(lock);
    lock_release(lock);
    meter_resume();
}

bool __wrap_lock_try(Lock *lock) {
    meter_pause();
    bool took = __real_lock_try(lock);
    if (took)
        meter_acquired(lock, "a lock that is only tried");
    meter_resume();
    return took;
}

/* How often threads sleep and wake each other depends on how few cores they have. */
long __wrap_syscall(long number, long a, long b, long c, long d, long e, long f) {
    if (number == SYS_futex)
        meter_pause();
    long result = __real_syscall(number, a, b, c, d, e, f);
    if (number == SYS_futex)
        meter_resume();
    return result;
}

static void print_heap(const Heap *heap) {
    if (heap->flags & HEAP_FOR_RECORDS)
        printf("an arena's records #%u", heap->id - FIRST_RECORDS_ID);
    else if (!is_arena_heap(heap))
        printf("a private heap");
    else if (heap->id == 0)
        printf("the first heap");
    else
        printf("an arena's heap #%u", heap->id);
}

/* A lock that is not known here goes by the file that takes it. */
static const char *plain_name(const void *lock, const char *file) {
    static const char *const by_file[][2] = {
        {"threads/thread.c", "the list of threads"}, {"threads/closing.c", "a cache"},
        {"core/registry.c", "the registry"},         {"memory/address_map.c", "the address map"},
        {"slabs/classes.c", "the size classes"},
    };
    if (lock == &lapse_lock)
        return "the lapse";
    if (lock == &taking_lock)
        return "taking caches";
    for (size_t i = 0; i < COUNT_OF(by_file); i++)
        if (strstr(file, by_file[i][0]))
            return by_file[i][1];
    return file;
}

void meter_print_name(const void *lock, const char *file) {
    if (strstr(file, "core/heap.h"))
        print_heap(CONTAINER_OF(lock, Heap, lock));
    else if (strstr(file, "slabs/arena.h"))
        printf("an arena #%u", CONTAINER_OF(lock, Arena, lock)->number);
    else
        printf("%s", plain_name(lock, file));
}
