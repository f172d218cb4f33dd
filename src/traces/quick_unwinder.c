#include "traces/quick_unwinder.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/lock.h"
#include "io/module.h"
#include "memory/kernel.h"
#include "traces/libraries.h"

#if defined(__x86_64__)
#define MACHINE "x86_64"
#else
#define MACHINE "aarch64"
#endif

#define NAPS_BEFORE_FORK 2000
#define UNW_CACHE_NONE 0

/* The start of libunwind's unw_accessors_t. */
typedef struct Accessors {
    void *others[3];
    int (*access_memory)(void *space, uintptr_t address, uintptr_t *value, int writes,
                         void *cursor);
} Accessors;

static int (*unw_backtrace)(void **frames, int capacity);
static bool is_usable;
static size_t threads_inside;
static size_t forks_under_way;

/* What it remembers of an unloaded library cannot be erased, and would be taken for the next one at
 * that address. The loader allocates before it maps that, and libunwind is given up then. */
static Span loader_code;
static size_t unloads_at_start;
static size_t loader_calls;
static size_t loader_calls_checked;

/* For a key from 32 up, libc allocates a block that the program's keys then share. Made during own
 * work, it would not be searched for pointers. So a low key is kept free for libunwind. */
static pthread_key_t low_key;
static bool has_low_key;

/* The kernel reads the set before it objects to the -1. */
static bool is_readable(uintptr_t address) {
    static THREAD_LOCAL uintptr_t last_good_page;
    uintptr_t page = round_down(address, page_size);
    if (page != 0 && page != last_good_page &&
        syscall(SYS_rt_sigprocmask, -1, page, NULL, _NSIG / 8) < 0 && errno != EFAULT)
        last_good_page = page;
    return page != 0 && page == last_good_page;
}

/* libunwind's own tests an address by writing it into a pipe. A program that has closed that
 * descriptor, and opened a file under its number, would get the bytes. */
static int access_memory(void *space, uintptr_t address, uintptr_t *value, int writes,
                         void *cursor) {
    (void)space;
    (void)cursor;
    if (writes)
        memcpy((void *)address, value, sizeof *value);
    else if (is_readable(address) && is_readable(address + sizeof *value - 1))
        memcpy(value, (const void *)address, sizeof *value);
    else
        return -1;
    return 0;
}

/* Its start-up opens that pipe, under the two lowest free numbers. */
static Accessors *start_without_pipe(Accessors *(*get_accessors)(void *), void *space) {
    int lowest[2];
    bool knows_numbers = pipe2(lowest, O_CLOEXEC) == 0;
    for (size_t i = 0; knows_numbers && i < COUNT_OF(lowest); i++)
        close(lowest[i]);
    Accessors *accessors = get_accessors(space);
    for (size_t i = 0; knows_numbers && i < COUNT_OF(lowest); i++)
        close(lowest[i]);
    return accessors;
}

/* libunwind takes the loader's lock and its own, and a child would find them taken for good. Other
 * threads go round it meanwhile, so that they need not wait for the fork. */
static void before_fork(void) {
    __atomic_add_fetch(&forks_under_way, 1, __ATOMIC_SEQ_CST);
    for (int naps = 0; __atomic_load_n(&threads_inside, __ATOMIC_SEQ_CST) > 0; lock_nap())
        if (++naps == NAPS_BEFORE_FORK)
            break;
}

static void after_fork_in_parent(void) {
    ATOMIC_SUBTRACT(forks_under_way, 1);
}

static void after_fork_in_child(void) {
    forks_under_way = threads_inside > 0;
}

AT_START void quick_unwinder_prepare(void) {
    pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
    has_low_key = pthread_key_create(&low_key, NULL) == 0;
}

void quick_unwinder_load(void) {
    /* Beside another thread, there is no telling which descriptors are its pipe. */
    void *library = __libc_single_threaded ? library_open("libunwind.so.8") : NULL;
    if (!library)
        return;
    void **space = dlsym(library, "_UL" MACHINE "_local_addr_space");
    Accessors *(*get_accessors)(void *) = dlsym(library, "_U" MACHINE "_get_accessors");
    int (*set_caching)(void *, int) = dlsym(library, "_UL" MACHINE "_set_caching_policy");
    if (!space || !get_accessors || !set_caching) {
        dlerror();
        return;
    }
    start_without_pipe(get_accessors, *space)->access_memory = access_memory;
    /* It waits for the loader's lock with that of its shared cache held, and other threads allocate
     * under the loader's. What makes it quick is another cache, which each thread has. */
    set_caching(*space, UNW_CACHE_NONE);
    if (has_low_key)
        pthread_key_delete(low_key);
    loader_code = module_code("ld-linux");
    unloads_at_start = module_unloads();
    unw_backtrace = dlsym(library, "unw_backtrace");
    STORE_RELEASE(is_usable, unw_backtrace != NULL);
}

static size_t unwind_unless_stale(void **frames, size_t capacity) {
    size_t calls = LOAD(loader_calls);
    if (calls != LOAD_ACQUIRE(loader_calls_checked)) {
        if (module_unloads() != unloads_at_start)
            STORE(is_usable, false);
        STORE_RELEASE(loader_calls_checked, calls);
    }
    return LOAD(is_usable) ? (size_t)unw_backtrace(frames, (int)capacity) : 0;
}

size_t quick_unwind(void **frames, size_t capacity, const void *caller) {
    if (!LOAD_ACQUIRE(is_usable))
        return 0;
    if (span_contains(loader_code, caller))
        ATOMIC_ADD(loader_calls, 1);
    if (LOAD(forks_under_way) > 0)
        return 0;
    if (__libc_single_threaded)
        return unwind_unless_stale(frames, capacity);
    __atomic_add_fetch(&threads_inside, 1, __ATOMIC_SEQ_CST);
    bool may_enter = __atomic_load_n(&forks_under_way, __ATOMIC_SEQ_CST) == 0;
    size_t count = may_enter ? unwind_unless_stale(frames, capacity) : 0;
    __atomic_sub_fetch(&threads_inside, 1, __ATOMIC_RELEASE);
    return count;
}
